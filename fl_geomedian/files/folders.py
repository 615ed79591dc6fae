"""A model as a folder: shards, their index, and files such as config.json."""

import json
import os
import re
import secrets
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from fl_geomedian.checks.quoting import listed, quoted
from fl_geomedian.files.atomic import atomically, write_text
from fl_geomedian.files.safetensors_format import write_safetensors
from fl_geomedian.files.stored import Arrays, Checkpoint, Extras
from fl_geomedian.files.text import read_text
from fl_geomedian.files.training_state import plain

INDEX = ".index.json"
_SHARD = re.compile(r"\w[\w .+=@()-]{0,200}\.(safetensors|bin)")
_COMPANIONS = (".json", ".txt", ".model", ".jinja")  # no code, and no other weights
_LARGEST_TEXT = 1 << 26  # bytes of an index or a companion


def open_folder(path: Path, open_file: Callable[[Path], Checkpoint]) -> Checkpoint:
    """`path` is a folder, or the index in one."""
    folder, main = (path, _main_file(path)) if path.is_dir() else (path.parent, path)
    if main.name.endswith(INDEX):
        whole = _open_shards(_inside(folder, main.name) if path.is_dir() else main, open_file)
    else:
        whole = open_file(_inside(folder, main.name))
        shards = dict.fromkeys(whole.arrays, _as_safetensors(main.name))
        whole = replace(whole, extras=replace(whole.extras, shards=shards))
    companions = {
        file.name: file
        for file in sorted(folder.iterdir())
        if file.suffix in _COMPANIONS and not file.name.endswith(INDEX)
        if _belongs(file) and file.stat().st_size <= _LARGEST_TEXT
    }
    return replace(whole, extras=replace(whole.extras, companions=companions))


def _main_file(folder: Path) -> Path:
    for pattern in (f"*.safetensors{INDEX}", "*.safetensors", f"*.bin{INDEX}", "*model.bin"):
        names = sorted(file.name for file in folder.glob(pattern) if file.name[0] != ".")
        if len(names) > 1 or (names and re.search(r"-\d+-of-0*([2-9]|[1-9]\d+)\.", names[0])):
            problem = "name the one to use" if INDEX in pattern else f"their {INDEX} is missing"
            raise ValueError(f"it holds {listed(names)}: {problem}")
        if names:
            return folder / names[0]
    raise ValueError(f"the folder holds neither a .safetensors file nor an {INDEX}")


def _belongs(file: Path) -> bool:
    """Whether it is a file of its folder. Hugging Face's cache links to its own `blobs`."""
    folder = file.parent.resolve()
    blobs = [above.parent / "blobs" for above in folder.parents[:2] if above.name == "snapshots"]
    return file.is_file() and file.resolve().parent in (folder, *blobs)


def _inside(folder: Path, name: str) -> Path:
    if not (folder / name).exists():
        raise ValueError(f"its file {quoted(name)} is missing")
    if not _belongs(folder / name):
        raise ValueError(f"{quoted(name)} is no plain file, or a link that leaves the folder")
    return folder / name


def read_index(path: Path) -> tuple[dict[str, str], dict[str, Any]]:
    """The name of each key's shard, and the index's metadata."""
    if not path.is_file() or path.stat().st_size > _LARGEST_TEXT:
        raise ValueError("its index is too large, or no plain file")
    index = json.loads(read_text(path))
    homes = index.get("weight_map") if isinstance(index, dict) else None
    if not isinstance(homes, dict):
        raise ValueError("its index has no weight_map")
    for name in homes.values():
        if not isinstance(name, str) or not _SHARD.fullmatch(name):
            raise ValueError(f"its index names {quoted(name)}, which is no shard in the folder")
    facts = plain(index.get("metadata"))
    return homes, facts if isinstance(facts, dict) else {}


def _open_shards(path: Path, open_file: Callable[[Path], Checkpoint]) -> Checkpoint:
    homes, facts = read_index(path)
    shards = {name: open_file(_inside(path.parent, name)) for name in sorted({*homes.values()})}
    for key, name in homes.items():
        if key not in shards[name].arrays:
            raise ValueError(f"{quoted(name)} lacks {quoted(key)}, which the index puts there")
    for name, shard in shards.items():
        if stray := [key for key in shard.arrays if key not in homes]:
            raise ValueError(f"{quoted(name)} holds {listed(stray)}, which the index lacks")
    extras = Extras(
        metadata={
            k: text for shard in shards.values() for k, text in shard.extras.metadata.items()
        },
        index=_as_safetensors(path.name.removesuffix(INDEX)) + INDEX,
        index_metadata={name: fact for name, fact in facts.items() if name != "total_size"},
        shards={key: _as_safetensors(name) for key, name in homes.items()},
    )
    arrays = {key: shards[name].arrays[key] for key, name in homes.items()}
    return Checkpoint(arrays, extras, tuple(path.parent / name for name in shards))


def _as_safetensors(name: str) -> str:
    if name.endswith(".bin"):
        return name.removeprefix("pytorch_").removesuffix(".bin") + ".safetensors"
    return name


def check_replaceable(folder: Path, extras: Extras) -> None:
    """Refuse a folder that holds more than an earlier model, since it is replaced whole."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise ValueError(f"{folder} is a file, but the output is a folder")
    own = {"model.safetensors", extras.index, *extras.shards.values(), *extras.companions}
    earlier = re.compile(r"model(-\d+-of-\d+\.safetensors|\.safetensors\.index\.json)")
    others = [
        file.name
        for file in sorted(folder.iterdir())
        if file.is_dir() or not (file.name in own or earlier.fullmatch(file.name))
    ]
    if others:
        raise ValueError(f"{folder} holds {listed(others)}, which would be lost: name a new folder")


def write_folder(folder: Path, arrays: Arrays, extras: Extras) -> None:
    """Fill a folder beside `folder`, which takes its place once everything is on disk."""
    folder = folder.resolve()
    homes = {key: extras.shards.get(key, "model.safetensors") for key in arrays}
    draft = folder.with_name(f".{folder.name}.{secrets.token_hex(4)}.part")
    draft.mkdir()
    try:
        for name in sorted({*homes.values()}):
            with atomically(draft / name) as stream:
                shard = {key: stored for key, stored in arrays.items() if homes[key] == name}
                write_safetensors(stream, shard, extras.metadata)
        if extras.index:
            facts: dict[str, Any] = {"total_size": sum(stored.nbytes for stored in arrays.values())}
            index = {"metadata": extras.index_metadata | facts, "weight_map": homes}
            write_text(draft / extras.index, json.dumps(index, indent=2) + "\n")
        for name, source in extras.companions.items():
            with atomically(draft / name) as stream, source.open("rb") as original:
                shutil.copyfileobj(original, stream)
        check_replaceable(folder, extras)
        _swap(draft, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _swap(draft: Path, folder: Path) -> None:
    """A rename cannot replace a folder that has files, so the old one steps aside first."""
    if not folder.exists():
        os.rename(draft, folder)
        return
    os.rename(folder, old := draft.with_suffix(".old"))
    try:
        os.rename(draft, folder)
    except BaseException:
        os.rename(old, folder)
        raise
    shutil.rmtree(old)
