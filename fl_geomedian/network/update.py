"""The layout of a peer's update, and the bytes in which updates and results travel."""

import copy
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import BFLOAT16, widen
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.files.stored import rounded
from fl_geomedian.model.batch_norm import named_statistics
from fl_geomedian.model.layer import Layer
from fl_geomedian.model.points import Entry, Points, read_points
from fl_geomedian.peers.certificate import BLOCK


class Update:
    """A blob holds the entries in the distance, and then the others, called counters here.

    Each part is in the order of the keys, so that peers' dicts may differ in order. Floats are
    float32 or wider, but for the layouts from `as_sent` and `in_format_2`.
    """

    def __init__(self, point: Any) -> None:
        points = read_points([point])
        schema = points.infer_schema()
        self.points = points.with_roles(
            replace(schema, statistics=frozenset(named_statistics(schema.layout)))
        )
        self._entries = sorted(self.points.entries, key=lambda e: (not e.measured, str(e.key)))
        self._sizes = [entry.layer.size for entry in self._entries]
        self.measured = [entry for entry in self._entries if entry.measured]
        self.length = sum(entry.layer.size for entry in self.measured)
        self._lay_out(_wide)
        self.dtype = np.result_type(np.float32, *map(_wide, self.measured))  # to compute in
        # Of a result's value, how far rounding may have moved it.
        self.rounding = max([1e-13, *(float(np.finfo(_wide(e)).eps) for e in self.measured)])

    def _lay_out(self, dtype_of: Callable[[Entry], np.dtype[Any]]) -> "Update":
        self._dtypes = [dtype_of(entry).newbyteorder("<") for entry in self._entries]
        sizes = [size * d.itemsize for size, d in zip(self._sizes, self._dtypes, strict=True)]
        self.size, self.measured_size = sum(sizes), sum(sizes[: len(self.measured)])
        self._runs: list[tuple[int, int, int, np.dtype[Any]]] = []  # of measured numbers
        start = offset = 0
        measured = zip(self._dtypes, self._sizes[: len(self.measured)], strict=False)
        for dtype, run in itertools.groupby(measured, key=lambda pair: pair[0]):
            self._runs.append((start, size := sum(size for _, size in run), offset, dtype))
            start, offset = start + size, offset + size * dtype.itemsize
        pairs = zip(self._entries, self._dtypes, strict=True)
        self.layout = [[str(entry.key), entry.shape, dtype.str] for entry, dtype in pairs]
        return self

    def as_sent(self) -> "Update":
        """The layout with each array in its own dtype."""
        return copy.copy(self)._lay_out(
            lambda e: BFLOAT16 if e.layer.rows[0].dtype == BFLOAT16 else e.layer.dtype
        )

    def in_format_2(self) -> "Update":
        """The layout of the results beside a ledger of format 2, where float16 stayed as it was."""
        return copy.copy(self)._lay_out(lambda entry: entry.layer.dtype)

    def pack(self) -> Array:
        """The blob of this update."""
        return self.join(entry.layer.rows[0] for entry in self._entries)

    @np.errstate(all="ignore")
    def join(self, arrays: Iterable[Array], *, counters_only: bool = False) -> Array:
        """The blob of an array for each entry, or for each counter."""
        first, start = len(self.measured) if counters_only else 0, 0
        blob = np.empty(self.size - (self.measured_size if counters_only else 0), np.uint8)
        for array, dtype in zip(arrays, self._dtypes[first:], strict=True):
            part = blob[start : (start := start + array.size * dtype.itemsize)]
            part.view(dtype).reshape(array.shape)[...] = (
                array if dtype == BFLOAT16 else widen(array)
            )
        return blob

    def arrays(self, blob: Array, *, counters_only: bool = False) -> list[Array]:
        """Flat views of a blob whose size has been checked."""
        first, start, views = len(self.measured) * counters_only, 0, []
        for size, dtype in zip(self._sizes[first:], self._dtypes[first:], strict=True):
            part = blob[start : (start := start + size * dtype.itemsize)]
            views.append(part != 0 if dtype.kind == "b" else part.view(dtype))
        return views

    def points_of(self, blobs: list[Array], *, counters_only: bool = False) -> Points:
        """Several peers' blobs as points, with flat entries that are keyed by their place."""
        columns = zip(*(self.arrays(b, counters_only=counters_only) for b in blobs), strict=True)
        entries = self._entries[len(self.measured) * counters_only :]
        flat = [
            replace(
                e,
                key=place,
                layer=Layer(rows, _wide(e)),
                shape=(e.layer.size,),
                tensor_like=None,
                is_complex=False,
            )
            for place, (e, rows) in enumerate(zip(entries, columns, strict=True))
        ]
        return Points(len(blobs), flat, dict)

    def block(self, blob: Array, less: Array | None, k: int) -> Array:
        """The k-th block of a blob's measured numbers, less another's. An overflow is cut short."""
        block = np.concatenate(self._slices(blob, k), dtype=self.dtype)
        if less is None:
            return block
        others = self._slices(less, k)
        try:
            with np.errstate(all="ignore", over="raise"):
                block -= others[0] if len(others) == 1 else np.concatenate(others)
        except FloatingPointError:
            largest = np.finfo(self.dtype).max
            block = np.concatenate(self._slices(blob, k), dtype=self.dtype) / 2
            block = (block - np.concatenate(others) / 2).clip(-largest / 2, largest / 2) * 2
        return block

    def blocks(self, blob: Array, less: Array | None = None) -> Iterator[Array]:
        """Each `block` in turn, which takes far less memory than the whole vector."""
        return (self.block(blob, less, k) for k in range(-(-self.length // BLOCK)))

    @np.errstate(all="ignore")
    def moved(self, start: Array | None, change: Array, counters: Array) -> Array:
        """The blob of a vector plus any `start`, with these counters."""
        blob = np.empty(self.size, np.uint8)
        blob[self.measured_size :] = counters
        for k, first in enumerate(range(0, self.length, BLOCK)):
            block = change[first : first + BLOCK]
            block = block if start is None else block + self.block(start, None, k)
            for part in self._slices(blob, k):
                part[:], block = block[: len(part)], block[len(part) :]
        return blob

    def _slices(self, blob: Array, k: int) -> list[Array]:
        first, views = k * BLOCK, []
        for start, size, offset, dtype in self._runs:
            if start < first + BLOCK and first < start + size:
                flat = blob[offset : offset + size * dtype.itemsize].view(dtype)
                views.append(flat[max(first - start, 0) : first - start + BLOCK])
        return views

    def by_place(self, vector: Floats) -> dict[int, Floats]:
        """The numbers in the distance, as a flat array for each entry."""
        cuts = np.cumsum(self._sizes[: len(self.measured)])[:-1]
        return dict(enumerate(np.split(vector, cuts)))

    def restore(self, blob: Array) -> Any:
        """A copy of a blob as a point, in the kind and order that the caller gave."""
        pairs = zip(self._entries, self.arrays(blob), strict=True)
        return self.points.restore(
            {e.key: np.array(rounded(flat, e.layer.dtype)) for e, flat in pairs}
        )


def _wide(entry: Entry) -> np.dtype[Any]:
    dtype = entry.layer.dtype
    return np.promote_types(dtype, np.float32) if dtype.kind == "f" else dtype
