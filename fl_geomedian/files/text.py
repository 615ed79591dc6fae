"""Show text from a file in a message, and tell the user what was assumed about a file."""

from collections.abc import Callable, Sequence

Note = Callable[[str], None]


def shown(text: object, limit: int = 80) -> str:
    """One short line in quotes. Letters of any script stay, and control characters are escaped."""
    text = str(text)
    return repr(text[:limit] + "..." * (len(text) > limit))


def listed(names: Sequence[object], limit: int = 6) -> str:
    """The first few names."""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(shown, names[:limit])) + more
