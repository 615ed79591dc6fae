"""Look up names and keys that a user typed, and suggest corrections for typos."""

import difflib
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase
from typing import Any, TypeVar

Key = TypeVar("Key")


def check_name(name: object, known: Collection[str], what: str) -> str:
    """Return `name` if it is in `known`, or else raise.

    `what` is the kind of name, for the error.
    """
    if isinstance(name, str) and name in known:
        return name
    folded = {word.lower(): word for word in known}
    close = difflib.get_close_matches(str(name).strip().lower(), list(folded), n=1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    raise ValueError(f"unknown {what} {name!r}.{hint} Known: {', '.join(known)}")


def read_patterns(patterns: Any, name: str) -> tuple[str, ...]:
    """Check an argument that gives one or several keys, positions or shell-style patterns."""
    if isinstance(patterns, str):
        return (patterns,)
    if not isinstance(patterns, Iterable):
        raise TypeError(f"{name} must be a key, a pattern or a list of them, not {patterns!r}")
    return tuple(map(str, patterns))


def matching(
    keys: Collection[Key], patterns: Iterable[Any], name: str, *, strict: bool = True
) -> set[Key]:
    """Return the keys that match any pattern. If `strict`, each pattern must match some key."""
    by_name: dict[str, list[Key]] = {}
    for key in keys:
        by_name.setdefault(str(key), []).append(key)
    matched = set()
    for pattern in patterns:
        # A plain name is looked up, so that a long list of names takes linear time.
        matches = by_name.get(pattern, [])
        if not matches and any(sign in pattern for sign in "*?["):
            matches = [key for key in keys if fnmatchcase(str(key), pattern)]
        if not matches and len(keys) == 1 and list(keys) == [None]:
            raise ValueError(f"{name} picks entries of a model, but each point is a single array")
        if not matches and strict:
            examples = ", ".join(repr(key) for key in list(keys)[:5])
            raise ValueError(f"{name}: {pattern!r} matches no key. The keys begin {examples}")
        matched.update(matches)
    return matched
