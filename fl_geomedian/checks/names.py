"""Look up names and keys that a user typed, with help when they are misspelt."""

import difflib
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase
from typing import Any, TypeVar

Key = TypeVar("Key")


def check_name(name: object, known: Collection[str], what: str) -> str:
    """Return `name` if it is among `known`. `what` says what it names, for the error."""
    if isinstance(name, str) and name in known:
        return name
    folded = {word.lower(): word for word in known}
    close = difflib.get_close_matches(str(name).strip().lower(), list(folded), n=1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    raise ValueError(f"unknown {what} {name!r}.{hint} Known: {', '.join(known)}")


def read_patterns(patterns: Any, name: str) -> tuple[str, ...]:
    """Check an argument that gives keys, positions or shell-style patterns: one, or several."""
    if isinstance(patterns, str):
        return (patterns,)
    if not isinstance(patterns, Iterable):
        raise TypeError(f"{name} must be a key, a pattern or a list of them, not {patterns!r}")
    return tuple(map(str, patterns))


def matching(
    keys: Collection[Key], patterns: Iterable[Any], name: str, *, strict: bool = True
) -> set[Key]:
    """The keys that any pattern matches. If `strict`, one that matches none is an error."""
    found = set()
    for pattern in patterns:
        own = {key for key in keys if str(key) == pattern or fnmatchcase(str(key), pattern)}
        if not own and list(keys) == [None]:
            raise ValueError(f"{name} picks entries of a model, but each point is a single array")
        if not own and strict:
            examples = ", ".join(repr(key) for key in list(keys)[:5])
            raise ValueError(f"{name}: {pattern!r} matches no key. The keys begin {examples}")
        found |= own
    return found
