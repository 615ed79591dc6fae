"""Open each client's checkpoint, and decide the result's layout and metadata by majority."""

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
    """Open the checkpoints, and keep those whose keys, shapes and dtypes match the majority.

    Parameters
    ----------
    paths
        One checkpoint for each client.
    key
        The key under which a torch checkpoint stores its state dict.
    refuse
        Called with the error for each checkpoint that is left out. It may raise that error.
    warn
        Called with any warning.
    shapes_in
        Returns the shapes to compare for a checkpoint, in place of those of its arrays.

    Returns
    -------
    tuple
        The usable checkpoints by path, and for each key an array of the commonest shape and dtype.
    """
    opened: dict[Path, Checkpoint] = {}
    owners: dict[frozenset[Path], Path] = {}
    layouts: dict[Path, dict[Any, str]] = {}
    for path in paths:
        try:
            checkpoint = open_checkpoint(path, key, warn=warn)
            files = frozenset(map(Path.resolve, checkpoint.files))
            if files in owners:
                raise ValueError(f"{path} is {owners[files]} given twice, and would count twice")
            with blaming(path):
                layouts[path] = _layout(
                    checkpoint.arrays, shapes_in(checkpoint) if shapes_in else {}
                )
            opened[path] = checkpoint
            owners[files] = path
        except ValueError as error:
            refuse(error)
    layout = _commonest([*layouts.values()] or [{}], lambda candidate: frozenset(candidate.items()))
    alike = [checkpoint.arrays for path, checkpoint in opened.items() if layouts[path] == layout]
    usual = {name: _usual([arrays[name] for arrays in alike]) for name in layout}
    usable = {}
    for path, checkpoint in opened.items():
        try:
            for name in layout | layouts[path]:
                actual = layouts[path].get(name, "missing")
                expected = layout.get(name, "missing")
                if actual == expected and name is not None and not usual[name].is_float:
                    actual, expected = _mismatch(checkpoint.arrays[name], usual[name])
                if actual != expected:
                    what = "its array" if name is None else f"its entry {quoted(name)}"
                    hint = "" if shapes_in or "missing" in (actual, expected) else rank_hint(name)
                    raise ValueError(
                        f"{path}: {what} is {actual}, but in most files {expected}{hint}"
                    )
            with blaming(path):
                checkpoint.unpack()
            usable[path] = checkpoint
        except ValueError as error:
            refuse(error)
    if 2 * len(usable) <= len(paths):
        raise ValueError(f"only {len(usable)} of {len(paths)} files are usable: not a majority")
    return usable, usual


def _layout(arrays: Arrays, shapes: Shapes) -> dict[Any, str]:
    return {
        key: f"{'complex ' if array.is_complex else ''}{shapes.get(key, array.shape)}"
        for key, array in arrays.items()
    }


def _mismatch(array: Stored, usual: Stored) -> tuple[str, str]:
    """Return the names of two dtypes, which are equal if `array` can be cast safely to `usual`."""
    if not array.is_float and np.can_cast(array.dtype, usual.dtype):
        return str(usual.dtype), str(usual.dtype)
    name = "bfloat16" if array.dtype.kind == "V" else str(array.dtype)
    return name, str(usual.dtype)


def _usual(arrays: Sequence[Stored]) -> Stored:
    counts = Counter(array.dtype for array in arrays)
    return max(
        arrays, key=lambda array: (counts[array.dtype], array.is_float, array.dtype.itemsize)
    )


def _commonest(items: Sequence[Item], fingerprint: Callable[[Item], Hashable]) -> Item:
    fingerprints = [fingerprint(item) for item in items]
    return items[fingerprints.index(Counter(fingerprints).most_common(1)[0][0])]


def common_extras(models: Sequence[Checkpoint], output: Path, note: Note) -> Extras:
    """Return the extras that a majority of the models share and that `output` can store.

    `note` is told about everything that most models have and the output will lack.
    """
    inputs = [model.extras for model in models]
    sharding = _sharding(inputs)
    place = _commonest(inputs, lambda client: client.place).place
    extras = Extras(place=place, index=sharding.index, shards=sharding.shards)
    storable = kept_extras(output, Checkpoint({}, extras))
    for field in filter(_EXTRAS.__contains__, storable):
        tables = [getattr(client, field) for client in inputs]
        if field == "beside":  # Bare state dicts have no such entries, so they are not counted.
            tables = [client.beside for client in inputs if client.place == place]
        kept, dropped = _agreed(tables)
        getattr(extras, field).update(kept)
        if dropped:
            note(
                f"{output} omits the {_EXTRAS[field]} {listed(dropped)}: "
                "only plain data that most inputs agree on is kept"
            )
    if "metadata" not in storable:
        metadata = [
            {k: v for k, v in client.metadata.items() if k != "format"} for client in inputs
        ]
        dropped = list(_agreed(metadata)[0])
        if dropped:
            note(f"{output} cannot store the metadata {listed(dropped)}")
    unread = Counter(name for client in inputs for name in client.unread)
    if "companions" in storable:
        extras.companions.update(
            common_companions([client.companions for client in inputs], output, note)
        )
    else:
        unread.update(name for client in inputs for name in client.companions)
    dropped = [name for name, count in unread.items() if 2 * count > len(inputs)]
    if dropped:
        note(f"{output} omits {listed(dropped)}: copy them yourself if it needs them to load")
    return extras


def _sharding(inputs: Sequence[Extras]) -> Extras:
    """Return the majority's sharding, or else one file for each folder.

    A minority can therefore never choose the name of an output file.
    """
    commonest = _commonest(inputs, lambda client: (client.index, frozenset(client.shards.items())))
    votes = sum(
        (client.index, client.shards) == (commonest.index, commonest.shards) for client in inputs
    )
    if 2 * votes > len(inputs):
        return commonest
    names = [
        {k: re.sub(r"-\d+-of-\d+", "", v) for k, v in client.shards.items()} for client in inputs
    ]
    plain = {
        key: name[: name.rfind("/") + 1] + "model.safetensors"
        for shards in names
        for key, name in shards.items()
        if 2 * sum(key in other for other in names) > len(inputs)
    }
    return Extras(shards=plain | _agreed(names)[0])


def _agreed(tables: Sequence[dict[str, Any]]) -> tuple[dict[str, Any], list[str]]:
    """Return the plain entries on which a majority agrees, and the names of those dropped."""
    kept, dropped = held_alike(tables, len(tables), lambda value, _: _fingerprint(value))
    plain = {name: value for name, value in kept.items() if value is not Foreign}
    return plain, dropped + [name for name in kept if name not in plain]


def _fingerprint(value: Any) -> Hashable:
    try:
        return repr(value)
    except ValueError:  # Python refuses to print a very long integer.
        return object()
