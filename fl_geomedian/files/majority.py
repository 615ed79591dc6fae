"""Open one checkpoint for each client, and settle by majority what the result looks like."""

import hashlib
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fl_geomedian.checks.quoting import Note, listed, quoted
from fl_geomedian.files.checkpoints import blaming, kept_extras, open_checkpoint
from fl_geomedian.files.stored import Arrays, Checkpoint, Extras, Stored
from fl_geomedian.files.training_state import Foreign

Item = TypeVar("Item")
_EXTRAS = {
    "metadata": "metadata",
    "index_metadata": "index metadata",
    "versions": "module versions",
    "beside": "entries",
    "companions": "files",
}


def open_alike(
    paths: Sequence[Path], key: str | None, refuse: Callable[[ValueError], None], warn: Note
) -> tuple[dict[Path, Checkpoint], Arrays]:
    """The checkpoints that are like most, and for each key an array of the usual shape and dtype.

    `refuse` gets the fault of each other checkpoint, and may raise it.
    """
    opened: dict[Path, Checkpoint] = {}
    owners: dict[frozenset[Path], Path] = {}
    for path in paths:
        try:
            one = open_checkpoint(path, key, warn=warn)
            if (files := frozenset(map(Path.resolve, one.files))) in owners:
                raise ValueError(f"{path} is {owners[files]} given twice, and would have two votes")
            opened[path], owners[files] = one, path
        except ValueError as error:
            refuse(error)
    layouts = {path: _layout(one.arrays) for path, one in opened.items()}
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
                    raise ValueError(f"{path}: {what} is {own}, but in most files {most}")
            with blaming(path):
                one.unpack()
            usable[path] = one
        except ValueError as error:
            refuse(error)
    if 2 * len(usable) <= len(paths):
        raise ValueError(f"only {len(usable)} of {len(paths)} files are usable: not a majority")
    return usable, usual


def _layout(arrays: Arrays) -> dict[Any, str]:
    return {key: "complex " * one.is_complex + str(one.shape) for key, one in arrays.items()}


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
    sharding = _commonest(every, lambda own: (own.index, frozenset(own.shards.items())))
    place = _commonest(every, lambda own: own.place).place
    extras = Extras(place=place, index=sharding.index, shards=sharding.shards)
    room = kept_extras(output, Checkpoint({}, extras))
    for field in room:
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
    return extras


def _agreed(tables: Sequence[dict[str, Any]]) -> tuple[dict[str, Any], list[str]]:
    """The entries that most tables hold alike, and the names that most hold, but not alike."""
    kept, lost = {}, []
    for name, count in Counter(name for table in tables for name in table).items():
        if 2 * count <= len(tables):
            continue
        values = [table[name] for table in tables if name in table]
        marks = [_fingerprint(value) for value in values]
        mark, votes = Counter(marks).most_common(1)[0]
        if 2 * votes > len(tables) and (value := values[marks.index(mark)]) is not Foreign:
            kept[name] = value
        else:
            lost.append(name)
    return kept, lost


def _fingerprint(value: Any) -> Hashable:
    try:
        if not isinstance(value, Path):
            return repr(value)
        with value.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()
    except (OSError, ValueError):  # unreadable, or an integer too long to print
        return object()
