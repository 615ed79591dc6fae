"""Store nested dicts, lists, numbers and arrays in one versioned file, with no pickle.

The file is an uncompressed zip archive: `index.json`, and a `.npy` file for each array.
"""

import json
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files import npy
from fl_geomedian.files.atomic import atomically
from fl_geomedian.files.text import MIB, check_format, parse_json

_INDEX = "index.json"
_LARGEST_INDEX = 1024 * MIB


def write_archive(path: Path, kind: str, version: int, content: Any) -> None:
    """Write `content` atomically.

    Reading it back gives lists for tuples, and sorted lists for sets.
    """
    with atomically(path) as stream, zipfile.ZipFile(stream, "w") as archive:

        def pack(value: Any) -> Any:
            if isinstance(value, np.ndarray | np.generic):
                name = f"{len(archive.filelist)}.npy"
                archive.writestr(name, npy.to_bytes(np.asarray(value)))
                return {"array": name}
            if isinstance(value, Mapping):  # JSON objects would turn numeric keys into text.
                return {"dict": [[key, pack(item)] for key, item in value.items()]}
            if isinstance(value, set | frozenset):
                return sorted(value)
            return [pack(item) for item in value] if isinstance(value, list | tuple) else value

        index = {"kind": kind, "format": version, "content": pack(content)}
        archive.writestr(_INDEX, json.dumps(index))


def read_archive(path: Path, kind: str, version: int) -> Any:
    """Read an archive that `write_archive` wrote as this `kind`, in a format up to `version`."""
    with open(path, "rb") as stream:
        try:
            archive = zipfile.ZipFile(stream)
            size = path.stat().st_size
            unread = {info.filename: info for info in archive.infolist()}
            infos = unread.values()
            if any(i.compress_type for i in infos) or sum(i.file_size for i in infos) > size:
                raise ValueError("it is compressed")
            if unread[_INDEX].file_size > _LARGEST_INDEX:
                raise ValueError(f"its index has over {_LARGEST_INDEX // MIB} MiB")
            index = parse_json(archive.read(_INDEX).decode(), "its index")
            if index["kind"] != kind:
                raise ValueError(f"it holds {quoted(index['kind'])}")
            stored_format = index["format"]
            content = None
            if stored_format in range(1, version + 1):
                # Each member is removed as it is read, so a crafted index cannot repeat an array.
                content = _unpack(index["content"], lambda name: archive.read(unread.pop(name)))
        except Exception as error:  # A corrupt zip archive can raise many kinds of exception.
            raise ValueError(f"{path} is not a whole {kind}: {quoted(error, 200)}") from error
    check_format(stored_format, version, path)
    return content


def _unpack(value: Any, read: Callable[[str], bytes]) -> Any:
    if isinstance(value, list):
        return [_unpack(item, read) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return npy.view(read(value["array"])).copy()
    return {key: _unpack(item, read) for key, item in value["dict"]}
