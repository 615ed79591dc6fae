"""Show someone else's text in a message, and tell the user what was assumed about it."""

from collections.abc import Callable, Sequence

Note = Callable[[str], None]


def quoted(text: object, limit: int = 80) -> str:
    """One short line in quotes. Letters of any script stay, and control characters are escaped."""
    text = str(text)
    return repr(text[:limit] + "..." * (len(text) > limit))


def listed(names: Sequence[object], limit: int = 6) -> str:
    """The first few names."""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + more


def first_few(items: Sequence[str], most: int = 3) -> str:
    """A list for a line of the log, with a count in place of a long tail."""
    listed = ", ".join(items[:most])
    return f"{listed} and {len(items) - most} more" if len(items) > most else listed
