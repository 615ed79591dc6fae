"""A peer's ledger and last result, stored as files beside its `peer.toml`."""

import json
import os
import sys
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.files.atomic import atomically, remove_drafts, write_text
from fl_geomedian.files.text import check_format, read_json
from fl_geomedian.network.protocol.blobs import digest_of_blob

# In format 2, a value does not record its attempts.
LEDGER_FORMAT = 3


class Files:
    """The `Storage` of a real peer. If `folder` is None, nothing is stored."""

    def __init__(self, folder: Path | None, network_id: str) -> None:
        self._folder = folder
        self.path = folder / f"rounds-{network_id[:16]}.json" if folder else None

    def read(self) -> dict[str, Any] | None:
        if not self.path or not self.path.exists():
            return None
        try:
            stored = read_json(self.path)
            version = stored["format"]
        except (ValueError, KeyError, TypeError) as error:
            raise self.damaged() from error
        check_format(version, LEDGER_FORMAT, self.path)
        keys = ["round"] if version == 1 else ["next", "attempt", "view"]
        counts = [stored.get(key) for key in keys] + [stored.get("offered_since", 0)]
        if any(type(count) is not int for count in counts):
            raise self.damaged()
        if version == 1:
            # Format 1 stored the last round that had begun.
            return {"next": stored["round"] + 1}
        if version == 2:
            for key in ("decision", "lock"):
                # The value gains its empty attempts. `Ledger` rejects a malformed certificate.
                with suppress(TypeError, LookupError, AttributeError):
                    stored[key][2].append([])
        return dict(stored)

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        """Lock the folder against a second copy of this peer, which could vote twice.

        If the file system does not support locks, the peer runs without one.
        """
        with ExitStack() as stack:
            try:
                if self._folder and sys.platform != "win32":
                    import fcntl

                    handle = os.open(self._folder, os.O_RDONLY)
                    stack.callback(os.close, handle)
                    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    # Closing the handle would not release the lock if a forked child also holds it.
                    stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)
            except BlockingIOError:
                raise OSError(
                    f"the peer in {self._folder} is running already, so this copy cannot listen "
                    "or vote"
                ) from None
            except OSError:
                pass
            yield

    def clear_drafts(self) -> None:
        """Remove the partial files of a killed process. The caller must hold the folder's lock."""
        if self._folder:
            for pattern in ("rounds-*.json", "result-*.bin"):
                remove_drafts(self._folder / pattern)

    def damaged(self) -> ValueError:
        """Return the error to raise for a ledger that cannot be read."""
        return ValueError(f"{self.path} is damaged: remove it, and this peer catches up")

    def write(self, ledger: dict[str, Any]) -> None:
        if self.path:
            write_text(self.path, json.dumps({"format": LEDGER_FORMAT, **ledger}))

    def blob(self, digest: str) -> Array | None:
        path = self._blob_path(digest)
        if not path or not path.exists():
            return None
        blob = np.fromfile(path, np.uint8)
        if digest_of_blob(blob) == digest:
            return blob
        # The file is corrupt, so it is removed and the blob is fetched again.
        path.unlink()
        return None

    def keep(self, digest: str, blob: Array) -> None:
        path = self._blob_path(digest)
        if path and not path.exists():
            with atomically(path) as stream:
                stream.write(blob.data)

    def prune(self, digests: Collection[str]) -> None:
        if not self._folder or not digests:
            return
        kept = {self._blob_path(digest) for digest in digests}
        for path in self._folder.glob(f"result-{'[0-9a-f]' * 32}.bin"):
            if path not in kept:
                path.unlink(missing_ok=True)

    def _blob_path(self, digest: str) -> Path | None:
        return self._folder / f"result-{digest[:32]}.bin" if self._folder else None
