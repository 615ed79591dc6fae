"""Write files whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


@contextmanager
def atomically(path: Path, mode: int = 0o666) -> Iterator[IO[bytes]]:
    """Write beside `path`, and take its place only once everything is on disk."""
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


def remove_drafts(pattern: Path) -> None:
    """Remove what a killed process left of its writes to the files with such a name."""
    for draft in pattern.parent.glob(f".{pattern.name}.{'[0-9a-f]' * 8}.part"):
        shutil.rmtree(draft) if draft.is_dir() else draft.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Without this, a power cut can undo the rename. Some systems cannot do it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
