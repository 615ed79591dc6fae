"""Read and write one point as a file. Nothing in a file is executed, and most are memory-mapped."""

import importlib.util
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from fl_geomedian.updates.arrays import as_array, is_tensor
from fl_geomedian.updates.files import atomically
from fl_geomedian.updates.layer import widen
from fl_geomedian.updates.npy import quoted

SUFFIXES = (".npy", ".npz", ".safetensors", ".pt", ".pth")
Layout = dict[Any, tuple[int, ...]]  # a single array has the key None


@dataclass(frozen=True)
class Checkpoint:
    """A file whose shapes are known, and can be checked before anything is unpacked."""

    path: Path
    layout: Layout
    _load: Callable[[], Any]

    def load(self) -> Any:
        """An array or tensor, or a dict of them."""
        return _blaming(self.path, self._load)


def suffix_of(path: Path) -> str:
    """The file's format."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path} is of no known kind: a checkpoint ends in {', '.join(SUFFIXES)}")
    return path.suffix.lower()


def open_checkpoint(path: Path, key: str | None = None) -> Checkpoint:
    """`key` picks the state dict out of a `.pt` file that holds more."""
    suffix = suffix_of(path)
    path.stat()
    if suffix == ".npz":
        return Checkpoint(path, _blaming(path, lambda: _zipped_layout(path)), lambda: _unzip(path))
    readers = {".npy": _map_npy, ".safetensors": _map_safetensors}
    point = _blaming(path, lambda: readers[suffix](path) if suffix in readers else _pt(path, key))
    entries = point.items() if isinstance(point, Mapping) else [(None, point)]
    layout = {k: as_array(value, f"{path}: entry {quoted(k)}").shape for k, value in entries}
    return Checkpoint(path, layout, lambda: point)


def _blaming(path: Path, read: Callable[[], Any]) -> Any:
    try:
        return read()
    except ModuleNotFoundError:
        raise
    except Exception as error:  # each format's parser fails in ways of its own
        raise ValueError(f"{path} cannot be read: {quoted(error, 200)[1:-1]}") from error


def _map_npy(path: Path) -> Any:
    return npy_format.open_memmap(path, mode="r")


def _zipped_layout(path: Path) -> Layout:
    layout = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as stream:
                if npy_format.read_magic(stream) != (1, 0):
                    raise ValueError(f"{name} has the header of a structured array")
                shape, _, dtype = npy_format.read_array_header_1_0(stream)
            as_array(np.empty(0, dtype), name)
            layout[name.removesuffix(".npy")] = shape
    return layout


def _unzip(path: Path) -> dict[str, Any]:
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def _map_safetensors(path: Path) -> dict[str, Any]:
    from safetensors import safe_open

    # Only through torch does the library map the file, and read bfloat16.
    framework = "pt" if importlib.util.find_spec("torch") else "np"
    with safe_open(path, framework) as file:
        return {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118


def _pt(path: Path, key: str | None) -> Any:
    import pickle

    import torch

    if zipped := zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(member.compress_type for member in archive.infolist()):
                raise ValueError("it is compressed, which torch.save never does")
    try:
        point = torch.load(path, "cpu", weights_only=True, mmap=zipped)
    except pickle.UnpicklingError:
        raise ValueError("it is corrupt or holds more than tensors: save a state dict") from None
    if isinstance(point, Mapping):
        if key is not None:
            if key not in point:
                raise ValueError(f"it has no key {key}")
            return point[key]
        for name, value in point.items():
            if isinstance(value, Mapping):
                raise ValueError(f"{name} is a dict of its own: pick it with --key {name}")
    return dict(enumerate(point)) if isinstance(point, list | tuple) else point


def check_output(path: Path, layout: Layout | None, inputs: Iterable[Path]) -> None:
    """Fail early if a point of this layout (None for a table) cannot be saved at `path`."""
    if any(path.resolve() == file.resolve() for file in inputs):
        raise ValueError(f"{path} is one of the inputs: choose another output")
    if not path.parent.is_dir():
        raise ValueError(f"{path}: the folder {path.parent} does not exist")
    if layout is None:
        return
    suffix, single = suffix_of(path), None in layout
    if suffix in ((".npz", ".safetensors") if single else (".npy",)):
        held = "a single array" if single else "named arrays"
        raise ValueError(f"{path}: a {suffix} file cannot hold {held}")


def save_checkpoint(path: Path, point: Any) -> None:
    """Write a point atomically, in the format that the file's name gives."""
    with atomically(path) as stream:
        _write(stream, suffix_of(path), point)


def _write(stream: IO[bytes], suffix: str, point: Any) -> None:
    if suffix == ".npy":
        np.save(stream, _numpy(point), allow_pickle=False)
    elif suffix == ".npz":
        with zipfile.ZipFile(stream, "w") as archive:  # np.savez reserves some keys
            for key, value in point.items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    npy_format.write_array(member, _numpy(value), allow_pickle=False)
    elif suffix == ".safetensors":
        tensors = any(is_tensor(value) for value in point.values())
        library = importlib.import_module("safetensors." + ("torch" if tensors else "numpy"))
        convert = _tensor if tensors else _numpy
        stream.write(library.save({str(key): convert(value) for key, value in point.items()}))
    else:
        import torch

        named = isinstance(point, Mapping)
        torch.save({k: _tensor(v) for k, v in point.items()} if named else _tensor(point), stream)


def _numpy(value: Any) -> Any:
    return widen(as_array(value, "the result"))


def _tensor(value: Any) -> Any:
    import torch

    return torch.as_tensor(value)
