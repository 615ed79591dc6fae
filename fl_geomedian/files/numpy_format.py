"""Read and write `.npy` and `.npz` files."""

import zipfile
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.files.stored import Arrays, Checkpoint, Stored

_DEFLATES = 1032  # The greatest factor by which deflate can compress data.


def open_npy(path: Path) -> Checkpoint:
    """Open a `.npy` file as a memory map."""
    array = Stored.of(npy_format.open_memmap(path, mode="r"), "its array")
    return Checkpoint({None: array}, files=(path,))


def open_npz(path: Path) -> Checkpoint:
    """Read the headers of a `.npz` file. The whole file is unpacked when a value is first read."""

    @cache
    def unpack() -> dict[str, Stored]:
        with zipfile.ZipFile(path) as archive:
            unpacked = {}
            for key, name in members.items():
                with archive.open(name) as stream:
                    unpacked[key] = Stored.of(
                        npy_format.read_array(stream, allow_pickle=False), name
                    )
                if replace(unpacked[key], read=arrays[key].read) != arrays[key]:
                    raise ValueError("it changed while it was being read")
            return unpacked

    def read(key: str, start: int, stop: int) -> Array:
        return unpack()[key].read(start, stop)

    arrays: dict[str, Stored] = {}
    members: dict[str, str] = {}
    with zipfile.ZipFile(path) as archive:
        infos = archive.infolist()
        if any(i.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for i in infos):
            raise ValueError("it is compressed in a way that NumPy never writes")
        if sum(info.compress_size for info in infos) > path.stat().st_size:
            raise ValueError("its entries overlap")
        for name in archive.namelist():
            key = name.removesuffix(".npy")
            if key in members:
                raise ValueError(f"it holds {quoted(key)} twice")
            with archive.open(name) as stream:
                if npy_format.read_magic(stream) != (1, 0):
                    raise ValueError(f"{quoted(name)} has the header of a structured array")
                shape, _, dtype = npy_format.read_array_header_1_0(stream)
            empty = Stored.of(np.empty(0, dtype), f"entry {quoted(key)}")
            arrays[key] = replace(empty, shape=shape, read=partial(read, key))
            members[key] = name
            if not 0 <= arrays[key].nbytes <= _DEFLATES * archive.getinfo(name).compress_size:
                raise ValueError(f"{quoted(name)} is too short for its shape")
    return Checkpoint(arrays, files=(path,), unpack=unpack)


def write_npy(stream: IO[bytes], stored: Stored) -> None:
    """Write one array."""
    npy_format.write_array(stream, stored.array(), allow_pickle=False)


def write_npz(stream: IO[bytes], arrays: Arrays) -> None:
    """Write named arrays.

    `np.savez` is not used, because it treats some names as its own arguments.
    """
    with zipfile.ZipFile(stream, "w") as archive:
        for key, stored in arrays.items():
            name = f"{key}.npy"
            if zipfile.ZipInfo(name).filename != name:
                raise ValueError(f"a .npz file cannot hold the key {quoted(key)}")
            with archive.open(name, "w", force_zip64=True) as member:
                write_npy(member, stored)
