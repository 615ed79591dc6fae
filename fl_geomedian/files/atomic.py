"""Write files atomically, so that a crash never leaves a partial file."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def atomically(path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """Yield a temporary file beside `path`, and rename it to `path` once it is safely on disk."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written: there is no folder {path.parent}")
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
        _sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str, mode: int = 0o666) -> None:
    """Write UTF-8 text atomically."""
    with atomically(path, mode) as stream:
        stream.write(text.encode())


def append_durably(path: Path, data: bytes) -> None:
    """Append to a file, and return once it is on disk. A crash may leave a part of `data`."""
    with path.open("ab") as stream:
        stream.write(data)
        stream.flush()
        os.fsync(stream.fileno())
    _sync_folder(path.parent)


def remove_drafts(pattern: Path) -> None:
    """Remove the temporary files that a killed process left for paths that match `pattern`."""
    for draft in pattern.parent.glob(f".{pattern.name}.{'[0-9a-f]' * 8}.part"):
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Flush a folder to disk, so that a power cut cannot undo a rename in it.

    Errors are ignored, because some systems do not support this.
    """
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
