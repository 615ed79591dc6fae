"""Read and write a checkpoint in the format that its name gives. Nothing in a file is executed."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fl_geomedian.checks.quoting import Note, quoted
from fl_geomedian.files import folders, numpy_format, torch_format
from fl_geomedian.files.atomic import atomically
from fl_geomedian.files.jobs import Run, in_turn
from fl_geomedian.files.quantised import check_not_quantised
from fl_geomedian.files.safetensors_format import open_safetensors, write_safetensors
from fl_geomedian.files.stored import Checkpoint, Stored

_TORCH = (".pt", ".pth", ".bin", ".ckpt", ".pt.tar", ".pth.tar")
SUFFIXES = (".npy", ".npz", ".safetensors", *_TORCH)
_FOLDER = "/"


def suffix_of(path: Path) -> str | None:
    """The ending that gives a checkpoint its format, if the path has one."""
    return next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), None)


def _unknown(path: Path) -> ValueError:
    kinds = ", ".join(SUFFIXES)
    return ValueError(f"{path} is of no known kind: a checkpoint is a folder or ends in {kinds}")


def open_checkpoint(
    path: Path, key: str | None = None, *, warn: Note | None = None, may_be_bare: bool = False
) -> Checkpoint:
    """Open a file, a folder or a folder's index. Any fault of its own is a `ValueError`.

    `key` picks the state dict out of a torch file; with `may_be_bare`, only if it has that key.
    `warn` hears of an unsafe torch before that reads anything.
    """

    def open_file(file: Path, key: str | None = None) -> Checkpoint:
        if (suffix := suffix_of(file)) in _TORCH:
            if warn and (advisory := torch_format.advisory()):
                warn(advisory)
            return torch_format.open_torch(file, key, may_be_bare=may_be_bare)
        if suffix == ".safetensors":
            return open_safetensors(file)
        return (numpy_format.open_npy if suffix == ".npy" else numpy_format.open_npz)(file)

    with blaming(path):
        path.stat()
        if not path.is_dir() and not path.is_file():
            raise ValueError("it is no plain file")
    is_folder = path.is_dir() or path.name.endswith(folders.INDEX)
    if not is_folder and not suffix_of(path):
        raise _unknown(path)
    with blaming(path):
        found = folders.open_folder(path, open_file) if is_folder else open_file(path, key)
        if not found.arrays:
            raise ValueError("it holds no arrays")
        check_not_quantised(found)
        return found


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name the file in any error from reading it."""
    try:
        yield
    except ModuleNotFoundError:
        raise
    except Exception as error:  # each format's parser fails in ways of its own
        reason = quoted(error, 300)[1:-1].replace("\\'", "'")
        raise ValueError(f"{path} cannot be read: {reason}") from error


def _output_kind(path: Path, model: Checkpoint) -> str:
    if path.name.endswith(folders.INDEX):
        raise ValueError(f"{path} is an index: give the folder to write as the output")
    if not path.is_dir() and (suffix := suffix_of(path)):
        return suffix
    if path.is_dir() or not path.suffix or model.extras.shards:
        return _FOLDER
    raise _unknown(path)


def check_output(path: Path, model: Checkpoint) -> None:
    """Fail early if a model like this cannot be saved at `path`."""
    kind, single = _output_kind(path, model), None in model.arrays
    if kind in ((".npz", ".safetensors", _FOLDER) if single else (".npy",)):
        what = "a folder" if kind == _FOLDER else f"a {kind} file"
        raise ValueError(
            f"{path}: {what} cannot hold {'a single array' if single else 'named arrays'}"
        )
    if kind == _FOLDER:
        folders.check_replaceable(path, model.extras)
    elif kind in _TORCH:
        import torch  # noqa: F401


def kept_extras(path: Path, model: Checkpoint) -> tuple[str, ...]:
    """The fields of `Extras` that an output at `path` has room for."""
    kind = _output_kind(path, model)
    room = {
        _FOLDER: ("metadata", "index_metadata", "companions"),
        ".safetensors": ("metadata",),
        ".ckpt": ("versions", "beside"),
    }
    return room.get(kind, ("versions",) if kind in _TORCH else ())


def write_checkpoint(path: Path, model: Checkpoint, run: Run = in_turn) -> None:
    """Write atomically. Safetensors are written range by range, in jobs for `run`."""
    if (kind := _output_kind(path, model)) == _FOLDER:
        folders.write_folder(path, model.arrays, model.extras, run)
        return
    with atomically(path) as stream:
        if kind == ".npy":
            numpy_format.write_npy(stream, model.arrays[None])
        elif kind == ".npz":
            numpy_format.write_npz(stream, model.arrays)
        elif kind == ".safetensors":
            write_safetensors(stream, model.arrays, model.extras.metadata, run)
        else:
            torch_format.write_torch(stream, model.arrays, model.extras, wrapped=kind == ".ckpt")


def save_checkpoint(path: Path, point: Any) -> None:
    """Write an array or tensor, or a dict of them."""
    entries = point.items() if isinstance(point, Mapping) else [(None, point)]
    write_checkpoint(path, Checkpoint({k: Stored.of(value, "the result") for k, value in entries}))
