"""The layout of a peer's update, and the bytes in which updates and results travel."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.checks.arrays import BFLOAT16, all_finite, widen
from fl_geomedian.checks.types import Array
from fl_geomedian.files.stored import rounded
from fl_geomedian.model.batch_norm import named_statistics
from fl_geomedian.model.layer import Layer
from fl_geomedian.model.layout import Slot
from fl_geomedian.model.masks import is_mask
from fl_geomedian.model.points import Entry, Points, read_points
from fl_geomedian.model.schema import Schema
from fl_geomedian.peers.certificate import BLOCK


class _Run(NamedTuple):
    """Adjacent numbers of a blob that have one dtype and are part of the distance."""

    start: int  # This is the index of the first number among all those in the distance.
    size: int
    offset: int  # This is the position of the first byte in the blob.
    dtype: np.dtype[Any]

    @property
    def end(self) -> int:
        """The position in the blob that follows the run's last byte."""
        return self.offset + self.size * self.dtype.itemsize


class Update:
    """One peer's model, with the layout in which such models become blobs of bytes.

    The layout is a stored format, and depends only on keys, shapes and dtypes. First come the
    floating-point arrays, and then the integers, booleans and named BatchNorm statistics. Each
    group is sorted by key, so the peers' dicts may differ in order. Floats are stored as float32
    or wider.

    The `schema` says which arrays are part of the distance, and never moves one within the blob.
    A peer can therefore read the network's model before it knows the roles. The schema's keys are
    strings. By default it has the roles that keys, shapes and dtypes show.

    Attributes
    ----------
    entries
        The arrays, in the order of the blob.
    leading
        The entries of the first group, which are all that can be part of the distance.
    length
        The number of values that are part of the distance.
    size, coordinatewise_size
        The bytes of a whole blob, and of its arrays that are aggregated coordinate-wise.
    dtype, rounding
        The dtype to compute in, and the relative rounding error of a value in a result.
    """

    def __init__(self, point: Any, schema: Schema | None = None) -> None:
        self.points = read_points([point])
        named = named_statistics(entry.key for entry in self.points.entries)
        floats = {entry.key for entry in self.points.measured} - named
        self.entries = sorted(self.points.entries, key=lambda e: (e.key not in floats, str(e.key)))
        self.leading = self.entries[: len(floats)]
        self._dtype_of: Callable[[Entry], np.dtype[Any]] = _result_dtype
        self._assign_roles(schema or self._infer_schema({}))

    def with_schema(self, schema: Schema) -> "Update":
        """Return the same layout with other roles."""
        other = copy.copy(self)
        other._assign_roles(schema)
        return other

    def as_sent(self) -> "Update":
        """Return the layout in which each array keeps its own dtype."""
        return self._with_dtypes(_own_dtype)

    def in_format_2(self) -> "Update":
        """Return the layout of results beside a ledger of format 2, which kept float16."""
        return self._with_dtypes(lambda entry: entry.layer.dtype)

    def _with_dtypes(self, dtype_of: Callable[[Entry], np.dtype[Any]]) -> "Update":
        other = copy.copy(self)
        other._dtype_of = dtype_of
        other._lay_out()
        return other

    def schema_from(self, blob: Array) -> Schema:
        """Return the roles that a model's values show, including masks and Keras's BatchNorm.

        Peers agree on these roles only if they all pass the same blob.
        """
        schema = self._infer_schema(self.by_key(blob))
        return schema.with_masks(self.find_masks([blob]))

    def statistics_in(self, blob: Array) -> frozenset[str]:
        """Return the keys that look like BatchNorm's statistics, judged by one blob's values."""
        return self._infer_schema(self.by_key(blob)).statistics

    def find_masks(self, blobs: list[Array]) -> list[str]:
        """Return the keys under which most blobs hold the same infinities.

        A model that is a single array has no masks.
        """
        if self.points.container is None:
            return []
        columns = zip(*map(self.arrays, blobs), strict=True)
        return [
            str(entry.key)
            for entry, arrays in zip(self.entries, columns, strict=True)
            if entry.layer.dtype.kind == "f" and is_mask(arrays, len(blobs))
        ]

    def _infer_schema(self, values: Mapping[str, Array]) -> Schema:
        """Infer the roles. Zeros stand in for missing values, and reveal only their dtype."""
        # Sorting by length first puts positions such as "9" and "10" into numerical order.
        ordered = sorted(self.entries, key=lambda entry: (len(str(entry.key)), str(entry.key)))
        layout = {str(entry.key): Slot(entry.shape, entry.layer.dtype) for entry in ordered}

        def values_of(key: str) -> Array:
            slot = layout[key]
            if key in values:
                return widen(values[key]).reshape(slot.shape)
            return np.zeros(slot.shape, slot.dtype)

        return Schema.infer(layout, values_of)

    def _assign_roles(self, schema: Schema) -> None:
        self.schema = schema
        entries = []
        for entry in self.entries:
            key = str(entry.key)
            in_distance = entry.layer.dtype.kind == "f" and key not in schema.coordinatewise
            entries.append(replace(entry, measured=in_distance, is_mask=key in schema.masks))
        self.entries = entries
        dtypes = [_result_dtype(entry) for entry in entries if entry.measured]
        self.dtype = np.result_type(np.float32, *dtypes)
        self.rounding = max([1e-13, *(float(np.finfo(dtype).eps) for dtype in dtypes)])
        self._lay_out()

    def _lay_out(self) -> None:
        self.layout: list[list[Any]] = []
        self.size = 0
        self.length = 0
        self._runs: list[_Run] = []
        self._coordinatewise_bytes: list[slice] = []
        for entry in self.entries:
            dtype = self._stored_dtype(entry)
            count = entry.layer.size
            end = self.size + count * dtype.itemsize
            self.layout.append([str(entry.key), entry.shape, dtype.str])
            if entry.measured:
                self._add_run(_Run(self.length, count, self.size, dtype))
                self.length += count
            else:
                self._coordinatewise_bytes.append(slice(self.size, end))
            self.size = end
        self.coordinatewise_size = sum(s.stop - s.start for s in self._coordinatewise_bytes)

    def _add_run(self, run: _Run) -> None:
        last = self._runs[-1] if self._runs else None
        if last and last.dtype == run.dtype and last.end == run.offset:
            self._runs[-1] = last._replace(size=last.size + run.size)
        else:
            self._runs.append(run)

    def _stored_dtype(self, entry: Entry) -> np.dtype[Any]:
        return self._dtype_of(entry).newbyteorder("<")

    def _chosen(self, coordinatewise: bool) -> list[Entry]:
        return [entry for entry in self.entries if not (coordinatewise and entry.measured)]

    def pack(self) -> Array:
        """Return the blob of this peer's own model."""
        return self.join(entry.layer.rows[0] for entry in self.entries)

    @np.errstate(all="ignore")
    def join(self, arrays: Iterable[Array], *, coordinatewise: bool = False) -> Array:
        """Return the blob of one array for each entry, or for each coordinate-wise entry."""
        blob = np.empty(self.coordinatewise_size if coordinatewise else self.size, np.uint8)
        start = 0
        for array, entry in zip(arrays, self._chosen(coordinatewise), strict=True):
            dtype = self._stored_dtype(entry)
            end = start + array.size * dtype.itemsize
            target = blob[start:end].view(dtype).reshape(array.shape)
            target[...] = array if dtype == BFLOAT16 else widen(array)
            start = end
        return blob

    def arrays(self, blob: Array, *, coordinatewise: bool = False) -> list[Array]:
        """Return a flat view of each array in a blob whose size has been checked."""
        views = []
        start = 0
        for entry in self._chosen(coordinatewise):
            dtype = self._stored_dtype(entry)
            end = start + entry.layer.size * dtype.itemsize
            part = blob[start:end]
            views.append(part != 0 if dtype.kind == "b" else part.view(dtype))
            start = end
        return views

    def by_key(self, blob: Array) -> dict[str, Array]:
        """Return the flat views of a whole blob under the schema's keys."""
        keys = [str(entry.key) for entry in self.entries]
        return dict(zip(keys, self.arrays(blob), strict=True))

    def coordinatewise_part(self, blob: Array) -> Array:
        """Return a copy of the bytes of those arrays that are not part of the distance."""
        return np.concatenate([blob[:0], *(blob[part] for part in self._coordinatewise_bytes)])

    def is_valid(self, blob: Array, *, coordinatewise: bool = False) -> bool:
        """Return whether a blob holds no NaN, and holds infinity only in masks."""
        arrays = self.arrays(blob, coordinatewise=coordinatewise)
        return all(
            not np.isnan(widen(array)).any() if entry.is_mask else all_finite(array)
            for entry, array in zip(self._chosen(coordinatewise), arrays, strict=True)
        )

    def points_of(self, blobs: list[Array], *, coordinatewise: bool = False) -> Points:
        """View several peers' blobs as points, whose flat entries are keyed by their position."""
        arrays = [self.arrays(blob, coordinatewise=coordinatewise) for blob in blobs]
        entries = [
            replace(
                entry,
                key=position,
                layer=Layer([of_peer[position] for of_peer in arrays], _result_dtype(entry)),
                shape=(entry.layer.size,),
                tensor_like=None,
                is_complex=False,
            )
            for position, entry in enumerate(self._chosen(coordinatewise))
        ]
        return Points(len(blobs), entries, dict)

    def flat_schema(self) -> Schema:
        """Return a schema of the entries of `points_of` that are part of the distance."""
        return Schema(
            {
                position: Slot((entry.layer.size,), _result_dtype(entry))
                for position, entry in enumerate(self.entries)
                if entry.measured
            }
        )

    def block(self, blob: Array, minus: Array | None, index: int) -> Array:
        """Return one block of the numbers in the distance, minus those of another blob if given.

        A difference that overflows is clipped to the largest finite number.
        """
        block = np.concatenate(self._slices(blob, index), dtype=self.dtype)
        if minus is None:
            return block
        others = self._slices(minus, index)
        try:
            with np.errstate(all="ignore", over="raise"):
                block -= others[0] if len(others) == 1 else np.concatenate(others)
        except FloatingPointError:
            limit = np.finfo(self.dtype).max / 2
            half = np.concatenate(self._slices(blob, index), dtype=self.dtype) / 2
            block = (half - np.concatenate(others) / 2).clip(-limit, limit) * 2
        return block

    def blocks(self, blob: Array, minus: Array | None = None) -> Iterator[Array]:
        """Yield each `block` in turn, which takes far less memory than the whole vector."""
        for first in range(0, self.length, BLOCK):
            yield self.block(blob, minus, first // BLOCK)

    @np.errstate(all="ignore")
    def moved(self, start: Array | None, change: Array, coordinatewise: Array) -> Array:
        """Return the blob of the vector `change` plus any `start`, with a coordinate-wise part."""
        blob = np.empty(self.size, np.uint8)
        for part in self._coordinatewise_bytes:
            blob[part], coordinatewise = np.split(coordinatewise, [part.stop - part.start])
        for index, first in enumerate(range(0, self.length, BLOCK)):
            block = change[first : first + BLOCK]
            if start is not None:
                block = block + self.block(start, None, index)
            for view in self._slices(blob, index):
                view[:] = block[: len(view)]
                block = block[len(view) :]
        return blob

    def _slices(self, blob: Array, index: int) -> list[Array]:
        first = index * BLOCK
        views = []
        for run in self._runs:
            if run.start < first + BLOCK and first < run.start + run.size:
                flat = blob[run.offset : run.end].view(run.dtype)
                views.append(flat[max(first - run.start, 0) : first - run.start + BLOCK])
        return views

    def restore(self, blob: Array) -> Any:
        """Return a copy of a blob as a model, in the container and order that the caller gave."""
        flats = {
            entry.key: np.array(rounded(flat, entry.layer.dtype))
            for entry, flat in zip(self.entries, self.arrays(blob), strict=True)
        }
        return self.points.restore(flats)


def _result_dtype(entry: Entry) -> np.dtype[Any]:
    dtype = entry.layer.dtype
    return np.promote_types(dtype, np.float32) if dtype.kind == "f" else dtype


def _own_dtype(entry: Entry) -> np.dtype[Any]:
    return BFLOAT16 if entry.layer.rows[0].dtype == BFLOAT16 else entry.layer.dtype
