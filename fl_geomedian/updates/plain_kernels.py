"""The combining pass for float32 rows, whose differences and squares need no scaling in float64.

It takes about half the arithmetic of `kernels.form`.
"""

from typing import Any

import numpy as np

from fl_geomedian.updates.jit import compiled
from fl_geomedian.updates.kernels import four_values, quartet, row_at, strip_width
from fl_geomedian.updates.types import Array, Floats


@compiled()
def _gap(value: float, anchor: float, offset: float) -> float:
    # Apart from its caller, whose licence to reorder sums must not reach in here.
    return (np.float64(value) - anchor) - offset


@compiled("contract")
def _add_four(rows: Any, anchor: Floats, factors: Any, total: Floats) -> None:
    (a, b, c, d), (fa, fb, fc, fd) = rows, factors
    for j in range(len(total)):
        at = anchor[j]
        total[j] += fa * (a[j] - at) + fb * (b[j] - at) + fc * (c[j] - at) + fd * (d[j] - at)


@compiled("reassoc", "contract")
def _measure_four(rows: Any, anchor: Floats, offset: Floats) -> Any:
    a, b, c, d = rows
    ta = tb = tc = td = 0.0
    for j in range(len(offset)):
        ta += _gap(a[j], anchor[j], offset[j]) ** 2
        tb += _gap(b[j], anchor[j], offset[j]) ** 2
        tc += _gap(c[j], anchor[j], offset[j]) ** 2
        td += _gap(d[j], anchor[j], offset[j]) ** 2
    return ta, tb, tc, td


@compiled()
def form(
    like: Array, rows: Array, anchor_at: int, coefficients: Floats, point: Array, squares: Floats
) -> None:
    """Write a convex combination of the rows to `point`, and add up their distances, squared."""
    width = strip_width(len(rows))
    anchors, offsets = np.empty(width), np.empty(width)
    for start in range(0, len(point), width):
        strip = point[start : start + width]
        size, own = len(strip), row_at(like, anchor_at, start, len(strip))
        anchor, offset = anchors[:size], offsets[:size]
        for j in range(size):
            anchor[j], offset[j] = own[j], 0.0
        for i in range(0, len(rows), 4):
            four = quartet(like, rows, i, start, size)
            _add_four(four, anchor, four_values(coefficients, i), offset)
        for i in range(0, len(rows), 4):
            sums = _measure_four(quartet(like, rows, i, start, size), anchor, offset)
            for k in range(min(4, len(rows) - i)):
                squares[i + k] += sums[k]
        for j in range(size):
            strip[j] = anchor[j] + offset[j]
