"""Fused loops over rows given by address. Compiled on first use and cached on disk.

Each kernel reads a row's values b as (b - anchor) / 2 * scale, in float64. `like` is an empty
array that only carries the rows' dtype. The caller vouches for the addresses.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from fl_geomedian.updates.frame import COINCIDENT
from fl_geomedian.updates.types import Array, Floats

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled(*fastmath: str) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        options = {"nogil": True, "fastmath": set(fastmath), "error_model": "numpy"}
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # no folder can hold the cache
            return cast(Function, numba.njit(**options)(function))

    return decorate


def _address_to_pointer(_typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), emit


_pointer = numba.extending.intrinsic(_address_to_pointer)


@_compiled()
def _half_gap(value: float, anchor: float) -> float:
    # Compiled without fast-math, so that no caller may reorder the subtraction.
    return 0.5 * np.float64(value) - 0.5 * np.float64(anchor)


@_compiled()
def _gap(value: float, anchor: float, scale: float, closeness: float, offset: float) -> float:
    return _half_gap(value, anchor) * scale - closeness * offset


@_compiled("reassoc", "contract")
def _square(row: Array, anchor: Array, scale: float, closeness: float, offset: Floats) -> float:
    total = 0.0
    for j in range(len(offset)):
        gap = _gap(row[j], anchor[j], scale, closeness, offset[j])
        total += gap * gap
    return total


@_compiled("contract")
def _add(row: Array, anchor: Array, scale: float, factor: float, total: Floats) -> None:
    for j in range(len(total)):
        total[j] += factor * (_half_gap(row[j], anchor[j]) * scale)


@_compiled()
def gather(like: Array, rows: Array, anchor_at: int, scales: Floats, block: Array) -> None:
    """Fill `block` with the rows. In float32, flush what is too small to count: it is slow."""
    width = block.shape[1]
    anchor = numba.carray(_pointer(anchor_at), width, like.dtype)
    floor = 1e-18 if block.itemsize == 4 else 0.0
    for i in range(len(rows)):
        row, target, scale = numba.carray(_pointer(rows[i]), width, like.dtype), block[i], scales[i]
        for j in range(width):
            value = _half_gap(row[j], anchor[j]) * scale
            target[j] = 0.0 if abs(value) < floor else value


@_compiled()
def combine(
    like: Array, rows: Array, anchor_at: int, scales: Floats, factors: Floats, total: Floats
) -> None:
    """Add each row, times its factor, to `total`."""
    anchor = numba.carray(_pointer(anchor_at), len(total), like.dtype)
    for i in range(len(rows)):
        if factors[i] != 0:
            row = numba.carray(_pointer(rows[i]), len(total), like.dtype)
            _add(row, anchor, scales[i], factors[i], total)


@_compiled()
def measure(
    like: Array,
    rows: Array,
    anchor_at: int,
    scales: Floats,
    closeness: Floats,
    offset: Floats,
    squares: Floats,
) -> None:
    """Write each row's squared distance from `offset` into `squares`."""
    anchor = numba.carray(_pointer(anchor_at), len(offset), like.dtype)
    for i in range(len(rows)):
        row = numba.carray(_pointer(rows[i]), len(offset), like.dtype)
        squares[i] = _square(row, anchor, scales[i], closeness[i], offset)


@_compiled()
def pull(
    like: Array,
    rows: Array,
    anchors: Array,
    ends: Array,
    scales: Floats,
    closeness: Floats,
    weights: Floats,
    offset: Floats,
    norms: Floats,
    total: Floats,
) -> None:
    """Measure each whole row and add it, by weight over norm, while it is still in cache.

    `rows` has a column for each layer, and layer k spans `ends[k]` to `ends[k + 1]`.
    """
    for i in range(len(rows)):
        square = 0.0
        for k in range(len(anchors)):
            part = offset[ends[k] : ends[k + 1]]
            row = numba.carray(_pointer(rows[i, k]), len(part), like.dtype)
            anchor = numba.carray(_pointer(anchors[k]), len(part), like.dtype)
            square += _square(row, anchor, scales[i], closeness[i], part)
        norms[i] = np.sqrt(square)
        if norms[i] > COINCIDENT:
            for k in range(len(anchors)):
                part = total[ends[k] : ends[k + 1]]
                row = numba.carray(_pointer(rows[i, k]), len(part), like.dtype)
                anchor = numba.carray(_pointer(anchors[k]), len(part), like.dtype)
                _add(row, anchor, scales[i], weights[i] / norms[i], part)
