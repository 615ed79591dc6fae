"""Kernels for rows as they lie in files, which widen each value to float64 as they read it.

`like` is an empty array that gives the rows' kind: float32, uint16 for the bits of bfloat16, or
int16 for those of float16.
"""

from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from fl_geomedian.backends.numba_backend.jit import compiled
from fl_geomedian.backends.numba_backend.kernels import row_at
from fl_geomedian.checks.arrays import BFLOAT16
from fl_geomedian.checks.types import Array, Floats

_BITS = {BFLOAT16: np.uint16, np.dtype("f2"): np.int16, np.dtype("f4"): np.float32}
# This many columns are widened at once, so that ten rows fit in a core's first-level cache.
_STRIP = 256


def takes(rows: Sequence[Array]) -> bool:
    """Tell whether the kernels can read these rows in place."""
    first = rows[0]
    return first.dtype in _BITS and all(
        row.dtype == first.dtype and row.flags.c_contiguous and row.flags.aligned for row in rows
    )


def gram(rows: Sequence[Array], anchor: int) -> Floats:
    """Return the inner products of the rows' differences from the row `anchor`."""
    n, padded = len(rows), -(-len(rows) // 3) * 3
    total = np.zeros((padded, padded))
    _gram(*_addressed(rows), len(rows[0]), anchor, total)
    lower = np.tril(total[:n, :n])
    return np.asarray(lower + np.tril(lower, -1).T)


def combined(rows: Sequence[Array], factors: Floats) -> Array:
    """Return the first row plus each other row's difference from it, times that row's factor.

    The result is in bfloat16 if the rows are, and otherwise in float64.
    """
    narrow, width = rows[0].dtype == BFLOAT16, len(rows[0])
    # The kernel fills whichever of these two is not empty.
    bits = np.empty(width if narrow else 0, np.uint16)
    values = np.empty(0 if narrow else width)
    _combine(*_addressed(rows), factors, bits, values)
    return bits.view(BFLOAT16) if narrow else values


def _addressed(rows: Sequence[Array]) -> tuple[Array, Array]:
    return np.empty(0, _BITS[rows[0].dtype]), np.array([row.ctypes.data for row in rows], np.int64)


def _wide(value: Any) -> float:
    """Convert a stored value to float64. `_by_kind` picks the implementation at compile time."""
    raise NotImplementedError("only compiled code calls this")


def _from_bfloat16(value: Any) -> Any:
    return np.float64(np.uint32(np.uint32(value) << np.uint32(16)).view(np.float32))


def _from_float16(value: Any) -> Any:
    bits = np.uint32(np.uint32(np.int32(value) << 13) & np.uint32(0x8FFFE000))
    special = np.uint32(0x70000000 * ((value & 0x7C00) == 0x7C00))  # This keeps infinity and NaN.
    return np.float64(np.uint32(bits | special).view(np.float32)) * 2.0**112


def _from_float32(value: Any) -> Any:
    return np.float64(value)


def _by_kind(value: Any) -> Any:
    return {numba.uint16: _from_bfloat16, numba.int16: _from_float16}.get(value, _from_float32)


numba.extending.overload(_wide, inline="always")(_by_kind)


@compiled()
def _gram(like: Array, rows: Array, width: int, anchor: int, total: Floats) -> None:
    strip = np.zeros((len(total), _STRIP))
    centre = np.zeros(_STRIP)
    for start in range(0, width, _STRIP):
        count = min(_STRIP, width - start)
        row = row_at(like, rows[anchor], start, count)
        for j in range(count):
            centre[j] = _wide(row[j])
        for i in range(len(rows)):
            row, differences = row_at(like, rows[i], start, count), strip[i]
            for j in range(count):
                differences[j] = _wide(row[j]) - centre[j]
        for i in range(0, len(total), 3):
            for k in range(0, i + 1, 3):
                _nine_dots(strip, i, k, count, total)


@compiled("reassoc", "contract")
def _nine_dots(strip: Floats, i: int, k: int, count: int, total: Floats) -> None:
    ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
    for j in range(count):
        a, b, c = strip[i, j], strip[i + 1, j], strip[i + 2, j]
        x, y, z = strip[k, j], strip[k + 1, j], strip[k + 2, j]
        ax, ay, az = ax + a * x, ay + a * y, az + a * z
        bx, by, bz = bx + b * x, by + b * y, bz + b * z
        cx, cy, cz = cx + c * x, cy + c * y, cz + c * z
    for place, dot in enumerate((ax, ay, az, bx, by, bz, cx, cy, cz)):
        total[i + place // 3, k + place % 3] += dot


@compiled("contract")
def _combine(like: Array, rows: Array, factors: Floats, bits: Array, values: Floats) -> None:
    width, centre, step = len(bits) + len(values), np.zeros(4 * _STRIP), np.zeros(4 * _STRIP)
    for start in range(0, width, len(step)):
        count = min(len(step), width - start)
        row = row_at(like, rows[0], start, count)
        for j in range(count):
            centre[j], step[j] = _wide(row[j]), 0.0
        for i in range(1, len(rows)):
            row, factor = row_at(like, rows[i], start, count), factors[i - 1]
            for j in range(count):
                step[j] += factor * (_wide(row[j]) - centre[j])
        if len(values):
            values[start : start + count] = centre[:count] + step[:count]
            continue
        out = bits[start : start + count]
        for j in range(count):
            word: Any = np.float32(centre[j] + step[j]).view(np.uint32)
            sign = word & np.uint32(1 << 31)
            size = min(word & 0x7FFFFFFF, 0x7F7F0000)  # This is the largest finite bfloat16.
            # This rounds to the nearest value, and a tie to the even one.
            out[j] = (sign | (size + 0x7FFF + ((size >> 16) & 1))) >> 16
