"""Check what a caller passes as points, and give a result the same form."""

import sys
from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import (
    BFLOAT16,
    all_finite,
    as_array,
    is_tensor,
    on_accelerator,
    outline,
)
from fl_geomedian.checks.types import Array, Indices
from fl_geomedian.lora.keys import rank_hint
from fl_geomedian.model.complex_pairs import as_pairs, from_pairs, is_complex
from fl_geomedian.model.layer import Layer
from fl_geomedian.model.layout import Slot
from fl_geomedian.model.masks import is_mask
from fl_geomedian.model.schema import Schema
from fl_geomedian.model.vectors import Vectors
from fl_geomedian.model.weights import coordinate_median

Keyed = Mapping[Hashable, Any]


@dataclass(frozen=True)
class Entry:
    """One key of the points."""

    key: Hashable
    layer: Layer
    shape: tuple[int, ...]
    tensor_like: tuple[Any, Any] | None  # The result is a tensor of this dtype, on this device.
    measured: bool  # The entry is part of the distance.
    is_complex: bool = False  # The last axis of `shape` holds the two parts of each number.
    is_mask: bool = False  # The entry may hold infinity.

    def row(self, index: int) -> Array:
        """One point's values, flat and on the host."""
        dtype = self.layer.dtype
        values = self.layer.read(np.array([index]), 0, self.layer.size, dtype)
        return np.asarray(values[0])

    def restore(self, flat: Any) -> Any:
        """Give a flat result this entry's shape and kind."""
        if self.tensor_like is None:
            values = flat.reshape(self.shape)
            return from_pairs(values) if self.is_complex else values
        torch = sys.modules["torch"]
        dtype, device = self.tensor_like
        tensor = torch.as_tensor(flat).reshape(self.shape).to(dtype=dtype, device=device)
        return torch.view_as_complex(tensor) if self.is_complex else tensor


@dataclass(frozen=True)
class Points:
    """n points of one form."""

    n: int
    entries: list[Entry]
    container: type | None  # This is None where a point is a single array.

    @property
    def measured(self) -> list[Entry]:
        """The entries that count in a distance."""
        return [entry for entry in self.entries if entry.measured]

    def infer_schema(self, exclude: Iterable[str] = ()) -> Schema:
        """The roles of the entries, judged by the median of each value where values matter."""
        entries = {entry.key: entry for entry in self.entries}

        def typical_values(key: Hashable) -> Array:
            layer = entries[key].layer
            values = layer.read(np.arange(self.n), 0, layer.size, layer.dtype)
            with np.errstate(invalid="ignore"):
                return coordinate_median(values, np.ones(self.n)).reshape(entries[key].shape)

        layout = {key: Slot(entry.shape, entry.layer.dtype) for key, entry in entries.items()}
        return Schema.infer(layout, typical_values, exclude)

    def find_masks(self) -> list[Hashable]:
        """The keys under which most models hold the same infinities. A lone array is no mask."""
        floats = [e for e in self.entries if e.key is not None and e.layer.dtype.kind == "f"]
        return [
            entry.key
            for entry in floats
            if 2 * self.vectors([entry]).finite().sum() < self.n
            and is_mask([entry.row(index) for index in range(self.n)], self.n)
        ]

    def with_roles(self, schema: Schema) -> "Points":
        """The same points, with the schema's coordinate-wise entries outside the distance."""
        entries = [
            replace(entry, measured=False, is_mask=entry.key in schema.masks)
            if entry.key in schema.coordinatewise and entry.measured
            else entry
            for entry in self.entries
        ]
        return replace(self, entries=entries)

    def candidates(self) -> Indices:
        """The points that are valid outside the distance, where no solver would notice."""
        others = [entry for entry in self.entries if not entry.measured and not entry.is_mask]
        valid = self.vectors(others).finite()
        for entry in self.entries:
            if entry.is_mask:
                valid &= [not np.isnan(entry.row(index)).any() for index in range(self.n)]
        return np.flatnonzero(valid)

    def vectors(self, entries: Sequence[Entry]) -> Vectors:
        """Some entries as vectors."""
        return Vectors([entry.layer for entry in entries], np.arange(self.n))

    def vectors_and(self, entries: Sequence[Entry], more: Sequence[Any], name: str) -> Vectors:
        """Some entries as vectors, with a row for each of `more` points. None is the origin."""
        layers = [entry.layer for entry in entries]
        for point in more:
            extra: list[Any] = [None] * len(entries)
            if point is not None:
                given = _keyed(point, name, self.container)
                extra = [_fitting(given, entry, name) for entry in entries]
            layers = [layer.extended(row) for layer, row in zip(layers, extra, strict=True)]
        return Vectors(layers, np.arange(self.n + len(more)))

    def restore(self, flats: Mapping[Hashable, Any]) -> Any:
        """Assemble one point from a flat array for each key."""
        return self.assemble({e.key: e.restore(flats[e.key]) for e in self.entries})

    def assemble(self, values: Mapping[Hashable, Any]) -> Any:
        """Put a value for each key into the points' kind of container."""
        if self.container is None:
            return values[None]
        return self.container(values if issubclass(self.container, dict) else values.values())


def read_points(points: Any, *, keep_on_device: bool = False) -> Points:
    """View `points` without copying them. Raise an error that names the item at fault.

    Tensors on an accelerator are copied to the host, unless `keep_on_device` is set.
    """
    if isinstance(points, Points):
        return points
    if isinstance(points, np.ndarray) or is_tensor(points):
        if points.ndim == 0 or len(points) == 0:
            raise ValueError("there are no points: expected an array with one row for each point")
        if keep_on_device and on_accelerator(points) and points[0].numel() > len(points):
            return read_points(list(points), keep_on_device=True)
        real = as_pairs(points)
        rows = as_array(real, "points")
        entry = _entry(None, rows, rows.dtype, real, plain=True)
        return Points(len(rows), [replace(entry, is_complex=is_complex(points))], None)
    keyed, _, container = keyed_points(points)
    entries = [
        _read_entry(key, [point[key] for point in keyed], keep_on_device) for key in keyed[0]
    ]
    return Points(len(keyed), entries, container)


def keyed_points(points: Any, origin: Any = None) -> tuple[list[Keyed], Keyed | None, type | None]:
    """A sequence of points and an origin as mappings, and the kind of container that they had."""
    if isinstance(points, Mapping | str | bytes) or not isinstance(points, Iterable):
        raise TypeError(f"points must be an array or a sequence, not {type(points).__name__}")
    points = list(points)
    if not points:
        raise ValueError("there are no points")
    container = _container(points[0])
    keyed = [_keyed(point, f"point {number}", container) for number, point in enumerate(points)]
    for number, point in enumerate(keyed):
        if point.keys() != keyed[0].keys():
            raise ValueError(_key_mismatch(keyed[0], point, number, container))
    return keyed, None if origin is None else _keyed(origin, "origin", container), container


def _container(point: Any) -> type | None:
    if isinstance(point, Mapping):
        return OrderedDict if isinstance(point, OrderedDict) else dict
    if isinstance(point, list | tuple) and any(
        isinstance(item, np.ndarray) or is_tensor(item) for item in point
    ):
        return tuple if isinstance(point, tuple) else list
    return None


def _keyed(point: Any, name: str, container: type | None) -> Mapping[Hashable, Any]:
    if container is None:
        return {None: point}
    if issubclass(container, dict) and isinstance(point, Mapping):
        return point
    if container in (list, tuple) and isinstance(point, list | tuple):
        return dict(enumerate(point))
    raise TypeError(f"{name} is a {type(point).__name__}, but point 0 is a {container.__name__}")


def _fitting(point: Mapping[Hashable, Any], entry: Entry, name: str) -> Any:
    where = name if entry.key is None else f"entry {entry.key!r} of {name}"
    if entry.key not in point:
        raise ValueError(f"{where} is missing")
    value = as_pairs(point[entry.key]) if entry.is_complex else point[entry.key]
    on_device = entry.layer.on_device and on_accelerator(value)
    values = outline(value, where) if on_device else as_array(value, where)
    if values.shape != entry.shape:
        raise ValueError(f"{where} has shape {values.shape}, but the points have {entry.shape}")
    if not (value.isfinite().all() if on_device else all_finite(values)):
        raise ValueError(f"{where} is not finite")
    return value if entry.layer.on_device else values


def _key_mismatch(
    first: Mapping[Hashable, Any], point: Mapping[Hashable, Any], number: int, container: Any
) -> str:
    if container in (list, tuple):
        return f"point {number} has {len(point)} layers, but point 0 has {len(first)}"
    if missing := [key for key in first if key not in point]:
        return f"point {number} lacks the key {missing[0]!r}, which point 0 has"
    extra = next(key for key in point if key not in first)
    return f"point {number} has the key {extra!r}, which point 0 lacks"


def _read_entry(key: Hashable, values: Sequence[Any], keep_on_device: bool) -> Entry:
    if 2 * sum(map(is_complex, values)) > len(values):
        pairs = [as_pairs(value if is_complex(value) else value + 0j) for value in values]
        return replace(_read_entry(key, pairs, keep_on_device), is_complex=True)
    where = "" if key is None else f"entry {key!r} of "
    on_device = keep_on_device and all(map(on_accelerator, values))
    view = outline if on_device else as_array
    rows = [view(value, f"{where}point {number}") for number, value in enumerate(values)]
    for number, row in enumerate(rows):
        if row.shape != rows[0].shape:
            raise ValueError(
                f"{where}point {number} has shape {row.shape}, but point 0 has {rows[0].shape}"
                + rank_hint(key)
            )
    # The commonest dtype wins, so that one point cannot change the result's.
    counts = Counter(row.dtype for row in rows)
    dtype = max(counts, key=lambda d: (counts[d], d.kind in "fV", d.itemsize))
    if key is not None and dtype.kind in "biu":
        for number, row in enumerate(rows):
            if not np.can_cast(row.dtype, dtype):
                raise TypeError(f"{where}point {number} has dtype {row.dtype}, not {dtype}")
    example = next(value for value, row in zip(values, rows, strict=True) if row.dtype == dtype)
    entry = _entry(key, rows, dtype, example, plain=key is None)
    if not on_device:
        return entry
    from fl_geomedian.model.device import DeviceLayer

    return replace(entry, layer=DeviceLayer(values, entry.layer.dtype))


def _entry(
    key: Hashable, rows: Sequence[Array] | Array, dtype: np.dtype[Any], example: Any, *, plain: bool
) -> Entry:
    to_float = plain and dtype.kind in "biu"
    tensor_like = None
    if is_tensor(example):
        tensor_like = (sys.modules["torch"].float64 if to_float else example.dtype, example.device)
    if to_float:
        dtype = np.dtype(np.float64)
    elif dtype == BFLOAT16:
        dtype = np.dtype(np.float32)
    layer = Layer(rows, dtype.newbyteorder("="))
    return Entry(key, layer, rows[0].shape, tensor_like, measured=dtype.kind == "f")
