"""A peer's ledger and last result, as files beside its `peer.toml`."""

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

LEDGER_FORMAT = 3  # in 2, values lack their attempts


class Files:
    """A `Storage`. With no folder, nothing is stored."""

    def __init__(self, folder: Path | None, network_id: str) -> None:
        self._folder = folder
        self.path = folder and folder / f"rounds-{network_id[:16]}.json"

    def read(self) -> dict[str, Any] | None:
        if not self.path or not self.path.exists():
            return None
        try:
            stored = read_json(self.path)
            version = stored["format"]
        except (ValueError, KeyError, TypeError) as error:
            raise self.damaged() from error
        check_format(version, LEDGER_FORMAT, self.path)
        counts = [
            stored.get(key) for key in (["round"] if version == 1 else ["next", "attempt", "view"])
        ]
        if any(type(count) is not int for count in [*counts, stored.get("offered_since", 0)]):
            raise self.damaged()
        if version == 1:
            return {"next": stored["round"] + 1}  # it named the last begun
        for certificate in (stored.get(key) for key in ("decision", "lock") if version == 2):
            with suppress(TypeError, LookupError, AttributeError):  # the ledger will refuse it
                certificate[2].append([])
        return dict(stored)

    @contextmanager
    def exclusively(self) -> Iterator[None]:
        """Keep out a second copy of this peer, which could vote twice, where folders take locks."""
        with ExitStack() as stack:
            try:
                if self._folder and sys.platform != "win32":
                    import fcntl

                    stack.callback(os.close, handle := os.open(self._folder, os.O_RDONLY))
                    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    stack.callback(fcntl.flock, handle, fcntl.LOCK_UN)  # a fork may hold it too
            except BlockingIOError:
                raise OSError(
                    f"the peer in {self._folder} is running already, so this copy cannot listen "
                    "or vote"
                ) from None
            except OSError:
                pass
            yield

    def clear_drafts(self) -> None:
        """Remove what a killed process was writing. Only one peer may be using the folder."""
        for name in ("rounds-*.json", "result-*.bin") if self._folder else ():
            remove_drafts(self._folder / name)  # type: ignore[operator]

    def damaged(self) -> ValueError:
        """The error for a ledger that cannot be read."""
        return ValueError(f"{self.path} is damaged: remove it, and this peer catches up")

    def write(self, ledger: dict[str, Any]) -> None:
        if self.path:
            write_text(self.path, json.dumps({"format": LEDGER_FORMAT, **ledger}))

    def blob(self, digest: str) -> Array | None:
        path = self._folder and self._folder / f"result-{digest[:32]}.bin"
        if not path or not path.exists():
            return None
        if digest_of_blob(blob := np.fromfile(path, np.uint8)) == digest:
            return blob
        path.unlink()  # it is damaged, and is fetched again
        return None

    def keep(self, digest: str, blob: Array) -> None:
        path = self._folder and self._folder / f"result-{digest[:32]}.bin"
        if path and not path.exists():
            with atomically(path) as stream:
                stream.write(blob.data)

    def prune(self, digests: Collection[str]) -> None:
        kept = {f"result-{digest[:32]}.bin" for digest in digests}
        for path in (
            self._folder.glob(f"result-{'[0-9a-f]' * 32}.bin") if self._folder and kept else ()
        ):
            if path.name not in kept:
                path.unlink(missing_ok=True)
