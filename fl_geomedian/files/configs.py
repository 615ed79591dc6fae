"""Merge the files beside a model's weights, such as config.json, by majority."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

from fl_geomedian.checks.quoting import Note, listed, quoted
from fl_geomedian.files.stored import Companion
from fl_geomedian.files.text import read_json

# These fields are sets, which peft writes as lists in any order.
_SETS = ("target_modules", "exclude_modules", "modules_to_save")
# These fields record where a file came from, and have no effect on the model.
_PROVENANCE = ("_name_or_path", "transformers_version", "peft_version", "__version__")
_NEEDED = ("config.json", "adapter_config.json", "modules.json")


def common_companions(
    inputs: Sequence[dict[str, Companion]], output: Path, note: Note
) -> dict[str, Companion]:
    """Return the files that more than half of the inputs contain.

    A file is kept whole if a majority agrees on it. Otherwise a JSON file is merged field by field.
    `note` is told about each dropped file that the model may need.
    """
    kept = {}
    dropped = []
    for name, count in Counter(name for files in inputs for name in files).items():
        copies = [files[name] for files in inputs if name in files]
        if 2 * count > len(inputs):
            winner = _majority_value([*map(_digest, copies)], copies, len(inputs))
            if not winner and name.endswith(".json"):
                winner = _merge_json(copies, len(inputs), output / name, note)
            if winner:
                kept[name] = winner[0]
                continue
        if 2 * count > len(inputs) or Path(name).name in _NEEDED:
            dropped.append(name)
    if dropped:
        needed = any(Path(name).name in _NEEDED for name in dropped)
        result = ", and may not load" if needed else ""
        note(f"{output} omits the files {listed(dropped)}{result}: the inputs disagree on them")
    return kept


def common_fields(
    tables: Sequence[dict[str, Any]], voters: int
) -> tuple[dict[str, Any], list[str]]:
    """Return the config fields that a majority agrees on, and the names of the disputed ones."""
    kept, disputed = held_alike(tables, voters, canonical)
    return kept, [name for name in disputed if name not in _PROVENANCE]


def held_alike(
    tables: Sequence[dict[str, Any]], voters: int, fingerprint: Callable[[Any, str], Hashable]
) -> tuple[dict[str, Any], list[str]]:
    """Return the entries on which a majority agrees, and the names of the disputed entries.

    Two values agree if their fingerprints are equal. An entry that only a minority has is in
    neither result.
    """
    kept = {}
    disputed = []
    for name, count in Counter(name for table in tables for name in table).items():
        if 2 * count <= voters:
            continue
        values = [table[name] for table in tables if name in table]
        if winner := _majority_value(
            [fingerprint(value, name) for value in values], values, voters
        ):
            kept[name] = winner[0]
        else:
            disputed.append(name)
    return kept, disputed


def canonical(value: Any, name: str = "") -> Any:
    """Return a hashable form of a JSON value, which is equal for values that mean the same."""
    if isinstance(value, dict):
        ordered = name.endswith("_pattern")  # In peft, the first pattern that matches is used.
        fields = [(key, canonical(item, key)) for key, item in value.items()]
        return "object", tuple(fields) if ordered else frozenset(fields)
    if isinstance(value, list):
        return "list", (frozenset if name in _SETS else tuple)(map(canonical, value))
    if isinstance(value, bool) or value != value:  # True would equal 1, and NaN equals nothing.
        return repr(value)
    return value


def as_companion(value: Any) -> bytes:
    """Return the content of a JSON file that holds `value`."""
    return json.dumps(value, indent=2).encode() + b"\n"


def _merge_json(copies: Sequence[Companion], voters: int, path: Path, note: Note) -> list[Any]:
    """Return a list with the merged JSON file, or an empty list if there is no majority."""
    readable = []
    values = []
    for copy in copies:
        try:
            values.append(json.loads(copy) if isinstance(copy, bytes) else read_json(copy))
            readable.append(copy)
        except (OSError, ValueError):
            continue  # An unreadable copy does not count toward a majority.
    if winner := _majority_value([*map(canonical, values)], readable, voters):
        return winner
    tables = [value for value in values if isinstance(value, dict)]
    if 2 * len(tables) <= voters:
        return []
    kept, disputed = common_fields(tables, voters)
    if disputed:
        note(
            f"{quoted(path, 200)} omits {listed(disputed)}, on which the inputs disagree. "
            "Unless the library's defaults fit, it will not load until you set them"
        )
    return [as_companion(kept)]


def _majority_value(fingerprints: Sequence[Any], values: Sequence[Any], voters: int) -> list[Any]:
    """Return a list with the value that more than half of the voters share, or an empty list."""
    commonest = Counter(fingerprints).most_common(1)
    return [
        values[fingerprints.index(fingerprint)]
        for fingerprint, votes in commonest
        if 2 * votes > voters
    ]


def _digest(copy: Companion) -> object:
    if isinstance(copy, bytes):
        return hashlib.sha256(copy).digest()
    try:
        with copy.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()
    except OSError:
        return object()
