"""A peer's own update, and the bytes in which it travels."""

from dataclasses import replace
from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import widen
from fl_geomedian.checks.types import Array
from fl_geomedian.updates.batch_norm import statistics
from fl_geomedian.updates.layer import Layer
from fl_geomedian.updates.points import Entry, Points, read_points


class Update:
    """Entries are taken in the order of their keys, so that peers' dicts may differ in order."""

    def __init__(self, point: Any, *, statistics_apart: bool) -> None:
        self.points = read_points([point])
        if statistics_apart:
            self.points = self.points.leaving_out(statistics(e.key for e in self.points.entries))
        self.entries = sorted(self.points.entries, key=lambda entry: str(entry.key))
        self.measured = [entry for entry in self.entries if entry.measured]
        self.counters = [entry for entry in self.entries if not entry.measured]
        self.layout = [[str(e.key), e.shape, _wire_dtype(e).str] for e in self.entries]

    def pack(self, entries: list[Entry]) -> Array:
        """The bytes of some entries, end to end."""
        parts = [widen(e.layer.rows[0]).astype(_wire_dtype(e), copy=False) for e in entries]
        empty = np.empty(0, np.uint8)
        return np.concatenate([empty, *(part.ravel().view(np.uint8) for part in parts)])

    def unpack(self, entries: list[Entry], packs: list[Array]) -> Points:
        """View several peers' packs of those entries, whose size has been checked, as points."""
        unpacked, start = [], 0
        for entry in entries:
            dtype = _wire_dtype(entry)
            stop = start + entry.layer.size * dtype.itemsize
            rows = [
                p[start:stop] != 0 if dtype.kind == "b" else p[start:stop].view(dtype)
                for p in packs
            ]
            unpacked.append(replace(entry, layer=Layer(rows, entry.layer.dtype)))
            start = stop
        return replace(self.points, n=len(packs), entries=unpacked)

    def in_own_order(self, median: Any) -> Any:
        """A point restored from `unpack`, with its entries as the caller had them."""
        container = self.points.container
        if container is None:
            return median
        keys = [entry.key for entry in self.entries]
        by_key = median if isinstance(median, dict) else dict(zip(keys, median, strict=True))
        return self.points.assemble({entry.key: by_key[entry.key] for entry in self.points.entries})


def _wire_dtype(entry: Entry) -> np.dtype[Any]:
    return entry.layer.dtype.newbyteorder("<")
