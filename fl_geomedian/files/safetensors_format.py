"""Read and write `.safetensors` files range by range.

The safetensors library validates each file. It can only read and write whole tensors, and needs
torch for bfloat16, so this module moves the bytes itself.
"""

import json
import os
from collections import deque
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from safetensors import safe_open

from fl_geomedian.checks.arrays import BFLOAT16
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.files.jobs import Job, Run, ranges
from fl_geomedian.files.stored import Arrays, Checkpoint, Extras, Stored

_METADATA = "__metadata__"
# Each code maps to a dtype, and to whether the values are complex pairs of that dtype.
_TYPES: dict[str, tuple[np.dtype[Any], bool]] = {
    "BOOL": (np.dtype(bool), False),
    "BF16": (BFLOAT16, False),
    "C64": (np.dtype("<f4"), True),
    **{f"F{8 * size}": (np.dtype(f"<f{size}"), False) for size in (2, 4, 8)},
    **{f"I{8 * size}": (np.dtype(f"<i{size}"), False) for size in (1, 2, 4, 8)},
    **{f"U{8 * size}": (np.dtype(f"<u{size}"), False) for size in (1, 2, 4, 8)},
}
_CODES = {kind: code for code, kind in _TYPES.items()}


def open_safetensors(path: Path) -> Checkpoint:
    """Read the header of a safetensors file. The file does not stay open or mapped."""
    with path.open("rb") as stream, safe_open(path, "np"):
        stamp = _stamp(stream)
        header_length = int.from_bytes(stream.read(8), "little")
        header = json.loads(stream.read(min(header_length, stamp[0])))
        base = stream.tell()
        absolute_path = path.absolute()

    def read(offset: int, dtype: np.dtype[Any], start: int, stop: int) -> Array:
        with open(absolute_path, "rb", buffering=0) as stream:
            stream.seek(base + offset + start * dtype.itemsize)
            data = stream.read((stop - start) * dtype.itemsize)
            if _stamp(stream) != stamp:
                raise ValueError(f"{path} changed while it was being read")
        if dtype.kind == "b":
            return np.asarray(np.frombuffer(data, np.uint8) != 0)
        return np.frombuffer(data, dtype)

    metadata = header.pop(_METADATA, None) or {}
    arrays = {}
    for key, entry in sorted(header.items()):
        if entry["dtype"] not in _TYPES:
            raise ValueError(
                f"entry {quoted(key)} has the quantised dtype {entry['dtype']}, "
                "which is not supported"
            )
        dtype, is_complex = _TYPES[entry["dtype"]]
        reader = partial(read, entry["data_offsets"][0], dtype)
        arrays[key] = Stored(tuple(entry["shape"]), dtype, reader, is_complex)
    return Checkpoint(arrays, Extras(metadata=metadata), (path,))


def _stamp(stream: IO[bytes]) -> tuple[int, int]:
    """Return a file's size and modification time, by which a change is detected.

    The inode is left out, because machines that share a folder may disagree on it.
    """
    status = os.fstat(stream.fileno())
    return status.st_size, status.st_mtime_ns


def write_safetensors(
    stream: IO[bytes], arrays: Arrays, metadata: dict[str, str], run: Run
) -> None:
    """Write the header to `stream`, which must be a named file, and let jobs write the data.

    The widest dtypes come first, which keeps every array aligned.
    """
    order = sorted(arrays.items(), key=lambda item: -item[1].dtype.itemsize << item[1].is_complex)
    header: dict[str, Any] = {_METADATA: metadata} if metadata else {}
    offset = 0
    for key, stored in order:
        code = _CODES.get((stored.dtype, stored.is_complex))
        if code is None or str(key) in header or key == _METADATA:
            reason = "name" if code else "dtype"
            raise ValueError(f"safetensors cannot hold the {reason} of {quoted(key)}: write a .pt")
        span = [offset, offset + stored.nbytes]
        offset += stored.nbytes
        header[str(key)] = {"dtype": code, "shape": stored.shape, "data_offsets": span}
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    stream.write(len(text).to_bytes(8, "little") + text)
    stream.flush()
    jobs = []
    absolute_path = os.path.abspath(stream.name)
    offset = stream.tell()
    for _, stored in order:
        for start, stop in ranges(stored.size):
            jobs.append(
                Job(partial(_fill, absolute_path, offset, stored, start, stop), stop - start)
            )
        offset += stored.nbytes
    deque(run(jobs), maxlen=0)


def _fill(absolute_path: str, offset: int, stored: Stored, start: int, stop: int) -> None:
    with open(absolute_path, "r+b") as stream:
        stream.seek(offset + start * stored.dtype.itemsize)
        for chunk in stored.chunks(start, stop):
            stream.write(np.ascontiguousarray(chunk).view(np.uint8).data)
