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
    """Return the suffix that determines a checkpoint's format, or None if there is none."""
    return next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), None)


def _unknown(path: Path) -> ValueError:
    kinds = ", ".join(SUFFIXES)
    return ValueError(f"{path} has an unknown format: a checkpoint is a folder or ends in {kinds}")


def open_checkpoint(
    path: Path, key: str | None = None, *, warn: Note | None = None, may_be_bare: bool = False
) -> Checkpoint:
    """Open a checkpoint, and read the shapes and dtypes of its arrays.

    Parameters
    ----------
    path
        A file, a folder of shards, or the index in such a folder.
    key
        The key under which a torch checkpoint stores its state dict.
    warn
        Called with a warning before a torch with a known vulnerability reads the file.
    may_be_bare
        Whether a torch file that lacks `key` is accepted too.

    Returns
    -------
    Checkpoint
        The arrays, which are read on demand, and everything stored beside them.

    Raises
    ------
    ValueError
        If the checkpoint is missing, corrupt or unsupported. The message names the file.

    Examples
    --------
    ::

        arrays = open_checkpoint(Path("client.safetensors")).load()
    """

    def open_file(file: Path, key: str | None = None) -> Checkpoint:
        suffix = suffix_of(file)
        if suffix in _TORCH:
            if warn and (advisory := torch_format.advisory()):
                warn(advisory)
            return torch_format.open_torch(file, key, may_be_bare=may_be_bare)
        if suffix == ".safetensors":
            return open_safetensors(file)
        if suffix == ".npy":
            return numpy_format.open_npy(file)
        return numpy_format.open_npz(file)

    with blaming(path):
        path.stat()
        if not path.is_dir() and not path.is_file():
            raise ValueError("it is not a regular file")
    is_folder = path.is_dir() or path.name.endswith(folders.INDEX)
    if not is_folder and not suffix_of(path):
        raise _unknown(path)
    with blaming(path):
        checkpoint = folders.open_folder(path, open_file) if is_folder else open_file(path, key)
        if not checkpoint.arrays:
            raise ValueError("it holds no arrays")
        check_not_quantised(checkpoint)
        return checkpoint


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Turn any error from reading `path` into a `ValueError` that names the file."""
    try:
        yield
    except ModuleNotFoundError:
        raise
    except Exception as error:  # Each format's parser raises its own kinds of exception.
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
    """Raise an error, before any work is done, if this model cannot be saved at `path`."""
    kind = _output_kind(path, model)
    is_single_array = None in model.arrays
    unsuitable = (".npz", ".safetensors", _FOLDER) if is_single_array else (".npy",)
    if kind in unsuitable:
        container = "a folder" if kind == _FOLDER else f"a {kind} file"
        content = "a single array" if is_single_array else "named arrays"
        raise ValueError(f"{path}: {container} cannot hold {content}")
    if kind == _FOLDER:
        folders.check_replaceable(path, model.extras)
    elif kind in _TORCH:
        import torch  # noqa: F401


def kept_extras(path: Path, model: Checkpoint) -> tuple[str, ...]:
    """Return the names of the fields of `Extras` that the format of `path` can store."""
    kind = _output_kind(path, model)
    storable = {
        _FOLDER: ("metadata", "index_metadata", "companions"),
        ".safetensors": ("metadata",),
        ".ckpt": ("versions", "beside"),
    }
    return storable.get(kind, ("versions",) if kind in _TORCH else ())


def write_checkpoint(path: Path, model: Checkpoint, run: Run = in_turn) -> None:
    """Write a checkpoint atomically.

    Safetensors files are written range by range, in jobs that `run` executes.
    """
    kind = _output_kind(path, model)
    if kind == _FOLDER:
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
    """Write an array, a tensor or a dict of them, in the format that `path` names."""
    entries = point.items() if isinstance(point, Mapping) else [(None, point)]
    write_checkpoint(path, Checkpoint({k: Stored.of(value, "the result") for k, value in entries}))
