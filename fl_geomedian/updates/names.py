"""Look up a name that a user typed, with a suggestion when it is misspelt."""

import difflib
from collections.abc import Collection


def check_name(name: object, known: Collection[str], what: str) -> str:
    """Return `name` if it is among `known`. `what` says what it names, for the error."""
    if isinstance(name, str) and name in known:
        return name
    close = difflib.get_close_matches(str(name).strip().lower(), list(known), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"unknown {what} {name!r}.{hint} Known: {', '.join(known)}")
