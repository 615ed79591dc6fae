"""Read and write a model's folder: shards, their index, subfolders and files like config.json."""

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
from fl_geomedian.files.jobs import Run
from fl_geomedian.files.places import belongs, inside, snapshot_of
from fl_geomedian.files.safetensors_format import write_safetensors
from fl_geomedian.files.stored import Arrays, Checkpoint, Companion, Extras
from fl_geomedian.files.text import MIB, read_json
from fl_geomedian.files.training_state import plain

INDEX = ".index.json"
_NAME = r"\w[\w .+=@()-]{0,200}"
_SHARD = re.compile(rf"{_NAME}\.(safetensors|bin)")
# Only files with these suffixes are copied, so that no code and no other weights are.
_COMPANIONS = (".json", ".txt", ".model", ".jinja", ".md", ".spm", ".tiktoken", ".codes")
_LARGEST_TEXT = 64 * MIB  # The size limit for an index or a companion file.
_MOST_SUBFOLDERS = 100
OpenFile = Callable[[Path], Checkpoint]


def open_folder(path: Path, open_file: OpenFile) -> Checkpoint:
    """Open a model from its folder, or from the index in that folder.

    The key of an array in a subfolder begins with the subfolder's name and a slash.
    """
    if path.is_dir():
        folder, main = snapshot_of(path), None
    else:
        folder, main = path.parent, path
    parts = {name: folder / name for name in _subfolders(folder)}
    whole = _open_weights(folder, main or _main_file(folder), open_file, checked=not main)
    arrays = dict(whole.arrays)
    shards = dict(whole.extras.shards)
    files = list(whole.files)
    metadata = whole.extras.metadata
    for name, part in parts.items():
        submodel = _open_weights(part, _main_file(part), open_file)
        # In the output, a subfolder's weights go into a single file.
        single = (submodel.extras.index or "").removesuffix(INDEX)
        for key, stored in submodel.arrays.items():
            arrays[f"{name}/{key}"] = stored
            shards[f"{name}/{key}"] = f"{name}/{single or submodel.extras.shards[key]}"
        files += submodel.files
        metadata = submodel.extras.metadata | metadata
    if not files:
        raise ValueError(f"the folder holds neither a .safetensors file nor an {INDEX}")
    companions: dict[str, Companion] = {}
    unread = []
    used = {*files, *parts.values()}
    for file in sorted(file for part in [folder, *parts.values()] for file in part.iterdir()):
        name = file.relative_to(folder).as_posix()
        if file in used or file.name[0] == "." or name.endswith(INDEX):
            continue
        if file.suffix in _COMPANIONS and belongs(file) and file.stat().st_size <= _LARGEST_TEXT:
            companions[name] = file
        else:
            unread.append(name)
    extras = replace(
        whole.extras, shards=shards, companions=companions, unread=tuple(unread), metadata=metadata
    )
    return replace(whole, arrays=arrays, extras=extras, files=tuple(files))


def _subfolders(folder: Path) -> list[str]:
    """Return the subfolders that a Sentence Transformers model lists, and the folders in them.

    Other subfolders are ignored, because they may hold older checkpoints.
    """
    try:
        modules = read_json(inside(folder, "modules.json"), MIB)
        names = {module["path"] for module in modules} | {"additional_chat_templates"}
    except (OSError, ValueError, TypeError, KeyError):
        names = {"additional_chat_templates"}

    def within(parent: Path) -> list[Path]:
        named = (path for path in sorted(parent.iterdir()) if re.fullmatch(_NAME, path.name))
        return [path for path in named if path.is_dir() and not path.is_symlink()]

    subfolders = [path for path in within(folder) if path.name in names]
    subfolders += [inner for path in subfolders for inner in within(path)]
    if len(subfolders) > _MOST_SUBFOLDERS:
        raise ValueError(f"it has more than {_MOST_SUBFOLDERS} subfolders")
    return [path.relative_to(folder).as_posix() for path in subfolders]


def _open_weights(
    folder: Path, main: Path | None, open_file: OpenFile, *, checked: bool = True
) -> Checkpoint:
    """Open the weights in one folder.

    `checked` is false for an index that the user named, which may be a link to any place.
    """
    if main is None:
        return Checkpoint({})
    if main.name.endswith(INDEX):
        return _open_shards(inside(folder, main.name) if checked else main, open_file)
    whole = open_file(inside(folder, main.name))
    shards = dict.fromkeys(whole.arrays, _as_safetensors(main.name))
    return replace(whole, extras=replace(whole.extras, shards=shards))


def _main_file(folder: Path) -> Path | None:
    for pattern in (f"*.safetensors{INDEX}", "*.safetensors", f"*.bin{INDEX}", "*model.bin"):
        names = sorted(file.name for file in folder.glob(pattern) if file.name[0] != ".")
        if len(names) > 1 or (names and re.search(r"-\d+-of-0*([2-9]|[1-9]\d+)\.", names[0])):
            problem = "name the one to use" if INDEX in pattern else f"their {INDEX} is missing"
            raise ValueError(f"it holds {listed(names)}: {problem}")
        if names:
            return folder / names[0]
    return None


def read_index(path: Path) -> tuple[dict[str, str], dict[str, Any]]:
    """Return the file name of each key's shard, and the index's metadata."""
    if not path.is_file() or path.stat().st_size > _LARGEST_TEXT:
        raise ValueError("its index is too large, or is not a regular file")
    index = read_json(path, _LARGEST_TEXT)
    weight_map = index.get("weight_map") if isinstance(index, dict) else None
    if not isinstance(weight_map, dict):
        raise ValueError("its index has no weight_map")
    for name in weight_map.values():
        if not isinstance(name, str) or not _SHARD.fullmatch(name):
            raise ValueError(f"its index names {quoted(name)}, which is not a shard in the folder")
    metadata = plain(index.get("metadata"))
    return weight_map, metadata if isinstance(metadata, dict) else {}


def _open_shards(path: Path, open_file: OpenFile) -> Checkpoint:
    weight_map, metadata = read_index(path)
    shards = {name: open_file(inside(path.parent, name)) for name in sorted({*weight_map.values()})}
    for key, name in weight_map.items():
        if key not in shards[name].arrays:
            raise ValueError(f"{quoted(name)} lacks {quoted(key)}, which the index puts there")
    for name, shard in shards.items():
        if stray := [key for key in shard.arrays if key not in weight_map]:
            raise ValueError(f"{quoted(name)} holds {listed(stray)}, which the index lacks")
    extras = Extras(
        metadata={
            k: text for shard in shards.values() for k, text in shard.extras.metadata.items()
        },
        index=_as_safetensors(path.name.removesuffix(INDEX)) + INDEX,
        index_metadata={name: value for name, value in metadata.items() if name != "total_size"},
        shards={key: _as_safetensors(name) for key, name in weight_map.items()},
    )
    arrays = {key: shards[name].arrays[key] for key, name in weight_map.items()}
    return Checkpoint(arrays, extras, tuple(path.parent / name for name in shards))


def _as_safetensors(name: str) -> str:
    if name.endswith(".bin"):
        return name.removeprefix("pytorch_").removesuffix(".bin") + ".safetensors"
    return name


def check_replaceable(folder: Path, extras: Extras) -> None:
    """Refuse an output folder that holds anything but an earlier model, since it is replaced."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise ValueError(f"{folder} is a file, but the output is a folder")
    expected = {
        "model.safetensors",
        "adapter_config.json",
        *extras.shards.values(),
        *extras.companions,
    }
    expected |= {str(above) for name in expected for above in Path(name).parents} | {
        extras.index or ""
    }
    earlier = re.compile(r"model(-\d+-of-\d+\.safetensors|\.safetensors\.index\.json)")
    names = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*"))
    others = [name for name in names if name not in expected and not earlier.fullmatch(name)]
    if others:
        raise ValueError(f"{folder} holds {listed(others)}, which would be lost: name a new folder")


def write_folder(folder: Path, arrays: Arrays, extras: Extras, run: Run) -> None:
    """Write a model into a temporary folder, and rename it to `folder` once it is complete."""
    folder = folder.resolve()
    weight_map = {key: extras.shards.get(key, "model.safetensors") for key in arrays}
    draft = folder.with_name(f".{folder.name}.{secrets.token_hex(4)}.part")
    draft.mkdir()
    try:
        for name in [*weight_map.values(), *extras.companions]:
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
        for name in sorted({*weight_map.values()}):
            prefix = name[: name.rfind("/") + 1]
            shard = {
                str(k).removeprefix(prefix): v for k, v in arrays.items() if weight_map[k] == name
            }
            with atomically(draft / name) as stream:
                write_safetensors(stream, shard, extras.metadata, run)
        if extras.index:
            top = {key: name for key, name in weight_map.items() if "/" not in name}
            metadata: dict[str, Any] = {"total_size": sum(arrays[key].nbytes for key in top)}
            index = {"metadata": extras.index_metadata | metadata, "weight_map": top}
            write_text(draft / extras.index, json.dumps(index, indent=2) + "\n")
        for name, source in extras.companions.items():
            with atomically(draft / name) as stream:
                stream.write(source if isinstance(source, bytes) else source.read_bytes())
        check_replaceable(folder, extras)
        _swap(draft, folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _swap(draft: Path, folder: Path) -> None:
    """Replace `folder` with `draft`.

    A rename cannot replace a folder that has files, so the old folder is moved aside first.
    """
    if not folder.exists():
        os.rename(draft, folder)
        return
    old = draft.with_suffix(".old")
    os.rename(folder, old)
    try:
        os.rename(draft, folder)
    except BaseException:
        os.rename(old, folder)
        raise
    shutil.rmtree(old)
