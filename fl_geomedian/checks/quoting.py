"""Quote untrusted text safely in messages."""

from collections.abc import Callable, Sequence

Note = Callable[[str], None]


def quoted(text: object, limit: int = 80) -> str:
    """Return text as one short, quoted line, with its control characters escaped."""
    text = str(text)
    if len(text) > limit:
        text = text[:limit] + "..."
    return repr(text)


def listed(names: Sequence[object], limit: int = 6) -> str:
    """Quote the first `limit` names, and count the rest."""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + more


def first_few(items: Sequence[str], most: int = 3) -> str:
    """Join the first `most` items without quotes, and count the rest."""
    listed = ", ".join(items[:most])
    return f"{listed} and {len(items) - most} more" if len(items) > most else listed
