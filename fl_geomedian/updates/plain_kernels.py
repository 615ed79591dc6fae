"""The combining pass for float32 rows, whose differences and squares need no scaling in float64.

It takes about half the arithmetic of `kernels.form`.
"""

from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.updates.jit import compiled, prefetch
from fl_geomedian.updates.kernels import four_values, quartet, row_at

_WIDTH, _STRETCH = 1024, 256  # columns in a strip, and between requests for the next strip


@compiled()
def gap(value: float, anchor: float, offset: float) -> float:
    """Apart from its callers, whose licence to reorder sums must not reach in here."""
    return (np.float64(value) - anchor) - offset


@compiled("contract")
def plus_four(total: float, values: Any, at: float, factors: Any) -> float:
    """Add four values' differences from `at`, each times its factor."""
    (a, b, c, d), (fa, fb, fc, fd) = values, factors
    return float(total + fa * (a - at) + fb * (b - at) + fc * (c - at) + fd * (d - at))


@compiled()
def fetch_four(rows: Array, first: int, start: int, width: int) -> None:
    """Ask for some columns of four rows, which will be read soon."""
    for i in range(first, min(first + 4, len(rows))):
        for line in range(0, 4 * width, 64):
            prefetch(rows[i] + 4 * start + line)


@compiled()
def _add_four(rows: Any, anchor: Floats, factors: Any, total: Floats) -> None:
    a, b, c, d = rows
    for j in range(len(total)):
        total[j] = plus_four(total[j], (a[j], b[j], c[j], d[j]), anchor[j], factors)


@compiled("reassoc", "contract")
def _measure_four(rows: Any, anchor: Floats, offset: Floats) -> Any:
    a, b, c, d = rows
    ta = tb = tc = td = 0.0
    for j in range(len(offset)):
        ta += gap(a[j], anchor[j], offset[j]) ** 2
        tb += gap(b[j], anchor[j], offset[j]) ** 2
        tc += gap(c[j], anchor[j], offset[j]) ** 2
        td += gap(d[j], anchor[j], offset[j]) ** 2
    return ta, tb, tc, td


@compiled()
def form(
    like: Array, rows: Array, anchor_at: int, coefficients: Floats, point: Array, squares: Floats
) -> None:
    """Write a combination of the rows to `point`, and add up their distances, squared."""
    anchors, offsets = np.empty(_WIDTH), np.empty(_WIDTH)
    for start in range(0, len(point), _WIDTH):
        strip = point[start : start + _WIDTH]
        size, own = len(strip), row_at(like, anchor_at, start, len(strip))
        anchor, offset = anchors[:size], offsets[:size]
        for j in range(size):
            anchor[j], offset[j] = own[j], 0.0
        for i in range(0, len(rows), 4):
            four = quartet(like, rows, i, start, size)
            _add_four(four, anchor, four_values(coefficients, i), offset)
        for i in range(0, len(rows), 4):
            for first in range(0, size, _STRETCH):
                fetch_four(rows, i, start + _WIDTH + first, _STRETCH)
                width = min(_STRETCH, size - first)
                sums = _measure_four(
                    quartet(like, rows, i, start + first, width),
                    row_at(anchor, anchor.ctypes.data, first, width),
                    row_at(offset, offset.ctypes.data, first, width),
                )
                for k in range(min(4, len(rows) - i)):
                    squares[i + k] += sums[k]
        for j in range(size):
            strip[j] = anchor[j] + offset[j]
