"""A peer's ledger and last result, as files beside its `peer.toml`."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.files.atomic import atomically, write_text
from fl_geomedian.files.text import check_format
from fl_geomedian.network.protocol.blobs import digest_of_blob

LEDGER_FORMAT = 2


class Files:
    """A `Storage`. With no folder, nothing is stored."""

    def __init__(self, folder: Path | None, network_id: str) -> None:
        self._folder = folder
        self.path = folder and folder / f"rounds-{network_id[:16]}.json"

    def read(self) -> dict[str, Any] | None:
        if not self.path or not self.path.exists():
            return None
        try:
            stored = json.loads(self.path.read_bytes())
            version = stored["format"]
        except (ValueError, KeyError, TypeError) as error:
            raise self.damaged() from error
        check_format(version, LEDGER_FORMAT, self.path)
        counts = [
            stored.get(key) for key in (["round"] if version == 1 else ["next", "attempt", "view"])
        ]
        if any(type(count) is not int for count in [*counts, stored.get("offered_since", 0)]):
            raise self.damaged()
        return {"next": stored["round"] + 1} if version == 1 else stored  # it named the last begun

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
