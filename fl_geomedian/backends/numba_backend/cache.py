"""Keep compiled kernels on disk, so that no state of the disk can fail a call or change a result.

numba's own cache raises on a failed write, trusts what it reads, and notices changes only to the
file that defines a kernel, not to the files that it inlines. Here each kernel is one file, sealed
by a hash of its content and of all source in this folder. One that does not match is compiled anew.
"""

import hashlib
import os
import pickle
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

_SEAL = hashlib.sha256().digest_size


def keep_on_disk(kernel: Any) -> None:
    """Give a kernel a disk cache, unless no folder is writable or numba's internals differ."""
    with suppress(Exception):
        from numba.core.caching import FunctionCache

        disk_cache = FunctionCache(kernel.py_func)
        disk_cache._cache_file = _SealedFiles(
            Path(disk_cache.cache_path, disk_cache._impl.filename_base)
        )
        disk_cache._guard_against_spurious_io_errors = lambda: suppress(Exception)
        kernel._cache = disk_cache


class _SealedFiles:
    """One kernel's files, one for each signature and CPU."""

    def __init__(self, stem: Path) -> None:
        self._stem, self._source = stem, _source_hash()

    def load(self, key: object) -> Any:
        content = self._path(key).read_bytes()
        seal, code = content[:_SEAL], content[_SEAL:]
        return pickle.loads(code) if seal == self._seal(key, code) else None

    def save(self, key: object, compiled: object) -> None:
        code, path = numba.core.serialize.dumps(compiled), self._path(key)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(self._seal(key, code) + code)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    def _path(self, key: object) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.kernel")

    def _seal(self, key: object, code: bytes) -> bytes:
        return hashlib.sha256(self._source + repr(key).encode() + code).digest()


@cache
def _source_hash() -> bytes:
    """Hash all that a kernel depends on: this folder's source and the libraries' versions."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    if not sources:
        raise FileNotFoundError("the kernels' source is not on disk")
    versions = numba.__version__, llvmlite.__version__, np.__version__
    return hashlib.sha256(repr((versions, sources)).encode()).digest()
