"""Check what a caller passes as points, and give a result the same form."""

import sys
from collections import Counter, OrderedDict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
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
from fl_geomedian.model.layer import Layer
from fl_geomedian.model.vectors import Vectors

Keyed = Mapping[Hashable, Any]


@dataclass(frozen=True)
class Entry:
    """One key of the points."""

    key: Hashable
    layer: Layer
    shape: tuple[int, ...]
    tensor_like: tuple[Any, Any] | None  # torch dtype and device of the result
    measured: bool  # counts in the distance

    def restore(self, flat: Any) -> Any:
        """Give a flat result this entry's shape and kind."""
        if self.tensor_like is None:
            return flat.reshape(self.shape)
        dtype, device = self.tensor_like
        tensor = sys.modules["torch"].as_tensor(flat).reshape(self.shape)
        return tensor.to(dtype=dtype, device=device)


@dataclass(frozen=True)
class Points:
    """n points of one form."""

    n: int
    entries: list[Entry]
    container: type | None  # None where a point is a single array

    @property
    def measured(self) -> list[Entry]:
        """The entries that count in a distance."""
        return [entry for entry in self.entries if entry.measured]

    def leaving_out(self, keys: Collection[Hashable]) -> "Points":
        """The same points, with some more entries outside the distance."""
        entries = [replace(e, measured=False) if e.key in keys else e for e in self.entries]
        return replace(self, entries=entries)

    def candidates(self) -> Indices:
        """The points that are finite outside the distance, where no solver would notice."""
        others = self.vectors([entry for entry in self.entries if not entry.measured])
        return np.flatnonzero(others.finite())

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
    if isinstance(points, np.ndarray) or is_tensor(points):
        if points.ndim == 0 or len(points) == 0:
            raise ValueError("there are no points: expected an array with one row for each point")
        if keep_on_device and on_accelerator(points) and points[0].numel() > len(points):
            return read_points(list(points), keep_on_device=True)
        rows = as_array(points, "points")
        entry = _entry(None, rows, rows.dtype, points, plain=True)
        return Points(len(rows), [entry], None)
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
    value = point[entry.key]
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
