"""Append entries to a site's history."""

import json
import os
from datetime import UTC, datetime
from pathlib import Path

from fl_geomedian.files.atomic import append_durably
from fl_geomedian.network.config import PeerConfig
from fl_geomedian.network.history import entries
from fl_geomedian.network.history.entries import Entry


class HistoryWriter:
    """An open history. The caller must hold the folder's lock.

    `head` is the digest of the last line that the ledger knows of, or "" if it knows of none.
    """

    def __init__(self, path: Path, config: PeerConfig, head: str) -> None:
        self._path = path
        self._config = config
        self._last_rounds: dict[str, int] = {}
        self.head = head
        reached_head = not head
        last = None
        for last in entries.read_lines(path):
            if last.entry:
                self._last_rounds[last.entry["kind"]] = last.entry["round"]
            # A kill may leave lines that the ledger does not know of yet. If the ledger's own line
            # is gone, the next entry still refers to it, so that the loss stays visible.
            if reached_head and not last.is_torn:
                self.head = last.digest
            reached_head |= last.digest == head
        if last and last.is_torn:
            os.truncate(path, path.stat().st_size - len(last.data))
        elif last and not last.data.endswith(b"\n"):
            append_durably(path, b"\n")

    def append(self, kind: str, round_number: int, fields: Entry) -> None:
        """Write an entry to disk, unless this round or a later one has an entry of this kind."""
        if round_number <= self._last_rounds.get(kind, -1):
            return
        entry = {
            "format": entries.HISTORY_FORMAT,
            "round": round_number,
            "kind": kind,
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            **fields,
            "after": self.head,
        }
        entry["signature"] = self._config.key.sign(entries.signed_text(self._config, entry)).hex()
        data = json.dumps(entry).encode() + b"\n"
        append_durably(self._path, data)
        self.head = entries.digest_of_line(data)
        self._last_rounds[kind] = round_number
