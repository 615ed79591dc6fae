"""Find the model in a training checkpoint, which also holds optimiser and trainer state."""

import re
from collections import deque
from collections.abc import Mapping
from typing import Any

from fl_geomedian.checks.arrays import is_tensor
from fl_geomedian.checks.quoting import listed, quoted

Place = tuple[Any, ...]

_MODEL = re.compile(
    r"(model|net|network|module)?_?(state_?dict|state|weights|params)?", re.IGNORECASE
)
_TRAINER = re.compile(r"optim|^opt$|sched|scaler|callbacks|^loops$|rng|hyper_param", re.IGNORECASE)
# These limits are needed because a file's dicts may contain themselves.
_MOST_DICTS = 1000
_MOST_VALUES = 100_000
_DEEPEST = 20


class Foreign:
    """A placeholder for an object whose class is not loaded."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, _: object) -> None:
        pass


def find_model(content: Any, key: str | None, *, may_be_bare: bool) -> tuple[Place, str | None]:
    """Return the keys that lead to the model, and a note for the user if they were guessed."""
    if not isinstance(content, Mapping):
        return (), None
    bare = not any(isinstance(value, Mapping) for value in content.values())
    places = [] if bare else _state_dicts(content)
    names = [_dotted(place) for place in places]
    if key is not None:
        if key in content:
            return (key,), None
        if key in names:
            return places[names.index(key)], None
        if not may_be_bare:
            raise ValueError(f"it has no key {quoted(key)}, but {listed(names or list(content))}")
    if bare:
        return (), None
    likely = [place for place in places if all(_MODEL.fullmatch(str(step)) for step in place)]
    if not likely and not any(map(is_tensor, content.values())):
        likely = places
    if len(likely) != 1:
        if not places:
            raise ValueError(
                f"found no state dict among {listed(list(content))}: name it with --key"
            )
        choice = " or ".join(f"--key {name[:40]}" for name in names[:5])
        raise ValueError(f"say which entry is the model, with {choice}")
    rest = [name for name in names if name != _dotted(likely[0])]
    others = f" --key picks another: {listed(rest)}." if rest else ""
    return likely[0], f"took the model from the entry {quoted(_dotted(likely[0]))}.{others}"


def _dotted(place: Place) -> str:
    return ".".join(map(str, place))


def _state_dicts(content: Mapping[Any, Any]) -> list[Place]:
    places: list[Place] = []
    queue: deque[tuple[Place, Mapping[Any, Any]]] = deque([((), content)])
    seen = {id(content)}
    while queue and len(seen) < _MOST_DICTS:
        place, entries = queue.popleft()
        if place and any(map(is_tensor, entries.values())):
            places.append(place)
            continue
        for name, value in entries.items():
            if type(name) not in (str, int) or not isinstance(value, Mapping) or id(value) in seen:
                continue
            if "param_groups" not in value and not _TRAINER.search(str(name)):
                seen.add(id(value))
                queue.append(((*place, name), value))
    return places


def plain(value: Any, *, with_tensors: bool = False) -> Any:
    """Return a copy of a small structure of text and numbers, or None for anything else."""
    budget = _MOST_VALUES

    def copy(item: Any, depth: int) -> Any:
        nonlocal budget
        budget -= 1 + (len(item) // 100 if type(item) is str else 0)
        if budget < 0 or depth > _DEEPEST:
            raise TypeError
        if item is None or type(item) in (bool, int, float, str):
            return item
        if with_tensors and is_tensor(item):
            return item
        if type(item) in (list, tuple):
            return type(item)(copy(part, depth + 1) for part in item)
        # An object that was read as a dict has attributes, which would be lost.
        if isinstance(item, dict) and not getattr(item, "__dict__", None):
            return {copy(k, depth + 1): copy(part, depth + 1) for k, part in item.items()}
        raise TypeError

    try:
        return copy(value, 0)
    except TypeError:
        return None
