"""Settle the files beside a model's weights, such as config.json, by what most inputs mean."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

from fl_geomedian.checks.quoting import Note, listed, quoted
from fl_geomedian.files.stored import Companion
from fl_geomedian.files.text import read_json

_SETS = ("target_modules", "exclude_modules", "modules_to_save")  # peft lists them in any order
# These tell where a file came from, and change nothing in the model.
_PROVENANCE = ("_name_or_path", "transformers_version", "peft_version", "__version__")
_NEEDED = ("config.json", "adapter_config.json", "modules.json")


def common_companions(
    every: Sequence[dict[str, Companion]], output: Path, note: Note
) -> dict[str, Companion]:
    """Each file that more than half of the inputs hold: whole if they agree, or else by field."""
    kept, lost = {}, []
    for name, count in Counter(name for own in every for name in own).items():
        copies = [own[name] for own in every if name in own]
        if 2 * count > len(every):
            found = _held_by_most([*map(_digest, copies)], copies, len(every))
            if not found and name.endswith(".json"):
                found = _by_meaning(copies, len(every), output / name, note)
            if found:
                kept[name] = found[0]
                continue
        if 2 * count > len(every) or Path(name).name in _NEEDED:
            lost.append(name)
    if lost:
        needed = any(Path(name).name in _NEEDED for name in lost)
        result = ", and may not load" if needed else ""
        note(f"{output} goes without the files {listed(lost)}{result}: most inputs differ in them")
    return kept


def common_fields(
    tables: Sequence[dict[str, Any]], voters: int
) -> tuple[dict[str, Any], list[str]]:
    """`held_alike` for the fields of a config."""
    kept, lost = held_alike(tables, voters, meaning)
    return kept, [name for name in lost if name not in _PROVENANCE]


def held_alike(
    tables: Sequence[dict[str, Any]], voters: int, mark: Callable[[Any, str], Hashable]
) -> tuple[dict[str, Any], list[str]]:
    """The entries that most voters hold with one mark, and the other names that most hold."""
    kept, lost = {}, []
    for name, count in Counter(name for table in tables for name in table).items():
        if 2 * count <= voters:
            continue
        values = [table[name] for table in tables if name in table]
        if found := _held_by_most([mark(value, name) for value in values], values, voters):
            kept[name] = found[0]
        else:
            lost.append(name)
    return kept, lost


def meaning(value: Any, name: str = "") -> Any:
    """A mark that is equal for JSON values that mean the same."""
    if isinstance(value, dict):
        ordered = name.endswith("_pattern")  # the first pattern that matches counts
        fields = [(key, meaning(item, key)) for key, item in value.items()]
        return "object", tuple(fields) if ordered else frozenset(fields)
    if isinstance(value, list):
        return "list", (frozenset if name in _SETS else tuple)(map(meaning, value))
    return repr(value) if isinstance(value, bool) or value != value else value


def as_companion(value: Any) -> bytes:
    """A JSON file's content."""
    return json.dumps(value, indent=2).encode() + b"\n"


def _by_meaning(copies: Sequence[Companion], voters: int, path: Path, note: Note) -> list[Any]:
    readable, values = [], []
    for copy in copies:
        try:
            values.append(json.loads(copy) if isinstance(copy, bytes) else read_json(copy))
            readable.append(copy)
        except (OSError, ValueError):
            continue  # it has no vote
    if found := _held_by_most([*map(meaning, values)], readable, voters):
        return found
    tables = [value for value in values if isinstance(value, dict)]
    if 2 * len(tables) <= voters:
        return []
    kept, lost = common_fields(tables, voters)
    if lost:
        note(
            f"{quoted(path, 200)} goes without {listed(lost)}, in which most inputs differ. "
            "Unless the library's defaults fit, it will not load until you set them"
        )
    return [as_companion(kept)]


def _held_by_most(marks: Sequence[Any], values: Sequence[Any], voters: int) -> list[Any]:
    """The one value whose mark more than half of the voters have, if there is one."""
    commonest = Counter(marks).most_common(1)
    return [values[marks.index(mark)] for mark, votes in commonest if 2 * votes > voters]


def _digest(copy: Companion) -> object:
    if isinstance(copy, bytes):
        return hashlib.sha256(copy).digest()
    try:
        with copy.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()
    except OSError:
        return object()
