"""Open one checkpoint for each client, and settle by majority what the result looks like."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fl_geomedian.checks.quoting import Note, listed, quoted
from fl_geomedian.files.checkpoints import blaming, kept_extras, open_checkpoint
from fl_geomedian.files.configs import common_companions, held_alike
from fl_geomedian.files.stored import Arrays, Checkpoint, Extras, Stored
from fl_geomedian.files.training_state import Foreign
from fl_geomedian.lora.keys import Shapes, rank_hint

Item = TypeVar("Item")
_EXTRAS = {
    "metadata": "metadata",
    "index_metadata": "index metadata",
    "versions": "module versions",
    "beside": "entries",
}


def open_alike(
    paths: Sequence[Path],
    key: str | None,
    refuse: Callable[[ValueError], None],
    warn: Note,
    shapes_in: Callable[[Checkpoint], Shapes] | None = None,
) -> tuple[dict[Path, Checkpoint], Arrays]:
    """The checkpoints that are like most, and for each key an array of the usual shape and dtype.

    `refuse` gets the fault of each other checkpoint, and may raise it. `shapes_in` gives the shapes
    to compare, in place of the arrays' own.
    """
    opened: dict[Path, Checkpoint] = {}
    owners: dict[frozenset[Path], Path] = {}
    layouts: dict[Path, dict[Any, str]] = {}
    for path in paths:
        try:
            one = open_checkpoint(path, key, warn=warn)
            if (files := frozenset(map(Path.resolve, one.files))) in owners:
                raise ValueError(f"{path} is {owners[files]} given twice, and would have two votes")
            with blaming(path):
                layouts[path] = _layout(one.arrays, shapes_in(one) if shapes_in else {})
            opened[path], owners[files] = one, path
        except ValueError as error:
            refuse(error)
    layout = _commonest([*layouts.values()] or [{}], lambda own: frozenset(own.items()))
    alike = [one.arrays for path, one in opened.items() if layouts[path] == layout]
    usual = {name: _usual([arrays[name] for arrays in alike]) for name in layout}
    usable = {}
    for path, one in opened.items():
        try:
            for name in layout | layouts[path]:
                own, most = (x.get(name, "missing") for x in (layouts[path], layout))
                if own == most and name is not None and not usual[name].is_float:
                    own, most = _mismatch(one.arrays[name], usual[name])
                if own != most:
                    what = "its array" if name is None else f"its entry {quoted(name)}"
                    hint = "" if shapes_in or "missing" in (own, most) else rank_hint(name)
                    raise ValueError(f"{path}: {what} is {own}, but in most files {most}{hint}")
            with blaming(path):
                one.unpack()
            usable[path] = one
        except ValueError as error:
            refuse(error)
    if 2 * len(usable) <= len(paths):
        raise ValueError(f"only {len(usable)} of {len(paths)} files are usable: not a majority")
    return usable, usual


def _layout(arrays: Arrays, shapes: Shapes) -> dict[Any, str]:
    return {
        key: f"{'complex ' if one.is_complex else ''}{shapes.get(key, one.shape)}"
        for key, one in arrays.items()
    }


def _mismatch(own: Stored, usual: Stored) -> tuple[str, str]:
    fits = not own.is_float and np.can_cast(own.dtype, usual.dtype)
    name = "bfloat16" if own.dtype.kind == "V" else str(own.dtype)
    return str(usual.dtype) if fits else name, str(usual.dtype)


def _usual(arrays: Sequence[Stored]) -> Stored:
    counts = Counter(one.dtype for one in arrays)
    return max(arrays, key=lambda one: (counts[one.dtype], one.is_float, one.dtype.itemsize))


def _commonest(items: Sequence[Item], mark: Callable[[Item], Hashable]) -> Item:
    marks = [mark(item) for item in items]
    return items[marks.index(Counter(marks).most_common(1)[0][0])]


def common_extras(models: Sequence[Checkpoint], output: Path, note: Note) -> Extras:
    """What more than half of the models hold alike, as far as `output` has room for it."""
    every = [model.extras for model in models]
    sharding = _sharding(every)
    place = _commonest(every, lambda own: own.place).place
    extras = Extras(place=place, index=sharding.index, shards=sharding.shards)
    room = kept_extras(output, Checkpoint({}, extras))
    for field in filter(_EXTRAS.__contains__, room):
        tables = [getattr(own, field) for own in every]
        if field == "beside":  # bare state dicts have no say
            tables = [own.beside for own in every if own.place == place]
        kept, lost = _agreed(tables)
        getattr(extras, field).update(kept)
        if lost:
            note(
                f"{output} goes without the {_EXTRAS[field]} {listed(lost)}: "
                "only plain data that most inputs hold alike is kept"
            )
    own = [{k: v for k, v in one.metadata.items() if k != "format"} for one in every]
    if "metadata" not in room and (lost := list(_agreed(own)[0])):
        note(f"{output} has no room for the metadata {listed(lost)}")
    unread = Counter(name for own in every for name in own.unread)
    if "companions" in room:
        extras.companions.update(common_companions([own.companions for own in every], output, note))
    else:
        unread.update(name for own in every for name in own.companions)
    if lost := [name for name, count in unread.items() if 2 * count > len(every)]:
        note(f"{output} goes without {listed(lost)}: copy them yourself if it needs them to load")
    return extras


def _sharding(every: Sequence[Extras]) -> Extras:
    """That of most, or else one file in each folder, so that no minority names a file."""
    found = _commonest(every, lambda own: (own.index, frozenset(own.shards.items())))
    votes = sum((own.index, own.shards) == (found.index, found.shards) for own in every)
    if 2 * votes > len(every):
        return found
    names = [{k: re.sub(r"-\d+-of-\d+", "", v) for k, v in own.shards.items()} for own in every]
    plain = {
        key: name[: name.rfind("/") + 1] + "model.safetensors"
        for own in names
        for key, name in own.items()
        if 2 * sum(key in other for other in names) > len(every)
    }
    return Extras(shards=plain | _agreed(names)[0])


def _agreed(tables: Sequence[dict[str, Any]]) -> tuple[dict[str, Any], list[str]]:
    """`held_alike` for plain data."""
    kept, lost = held_alike(tables, len(tables), lambda value, _: _fingerprint(value))
    plain = {name: value for name, value in kept.items() if value is not Foreign}
    return plain, lost + [name for name in kept if name not in plain]


def _fingerprint(value: Any) -> Hashable:
    try:
        return repr(value)
    except ValueError:  # an integer too long to print
        return object()
