"""A peer's ledger, last result and history, stored as files beside its `peer.toml`."""

import json
import os
import sys
import threading
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.files.atomic import append_durably, atomically, remove_drafts, write_text
from fl_geomedian.files.text import check_format, read_json
from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.history import entries
from fl_geomedian.network.history.writer import HistoryWriter
from fl_geomedian.network.protocol.blobs import digest_of_blob
from fl_geomedian.network.protocol.messages import QuorumCertificate

# In format 2, a value does not record its attempts.
LEDGER_FORMAT = 3


class Files:
    """The `Storage` of a real peer. If `folder` is None, nothing is stored."""

    def __init__(self, folder: Path | None, config: PeerConfig) -> None:
        self._folder = folder
        self.path = folder / f"rounds-{config.network_id[:16]}.json" if folder else None
        self._config = config
        self._history: HistoryWriter | None = None
        # The replica's thread stores decisions, and the caller's thread stores reports.
        self._writing = threading.RLock()
        self._ledger: dict[str, Any] | None = None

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

    def open_history(self, last_decision: QuorumCertificate | None) -> None:
        """Continue the history, or begin it with the last decision. The caller holds the lock."""
        if not self._folder:
            return
        path = entries.history_path(self._folder, self._config)
        head = (self.read() or {}).get("history", "")
        self._history = HistoryWriter(path, self._config, str(head))
        self._ledger = None
        append_durably(path, b"")
        if not head:
            self._record_decision(last_decision)

    def write(self, ledger: dict[str, Any]) -> None:
        """Replace the ledger. A new decision enters the history first, so a kill loses none."""
        if not self.path:
            return
        with self._writing:
            self._ledger = ledger
            self._record_decision(ledger.get("decision"))
            head = {"history": self._history.head} if self._history else {}
            write_text(self.path, json.dumps({"format": LEDGER_FORMAT, **ledger, **head}))

    def record(self, kind: str, round_number: int, fields: entries.Entry) -> None:
        """Add what this peer observed in a round to the history, and its new end to the ledger."""
        with self._writing:
            if self._history and self._ledger:
                self._history.append(kind, round_number, fields)
                self.write(self._ledger)

    def _record_decision(self, decision: QuorumCertificate | None) -> None:
        if self._history and decision:
            names = [member.name for member in self._config.members]
            fields = entries.fields_of_decision(decision, names)
            self._history.append(entries.DECISION, decision.round, fields)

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
