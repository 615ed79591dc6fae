"""Kernels, in the terms of `kernels`, that measure whole rows and add them up in one visit."""

import numpy as np

from fl_geomedian.backends.numba_backend.jit import compiled
from fl_geomedian.backends.numba_backend.kernels import (
    add_four,
    four_values,
    measure_four,
    quartet,
    row_at,
    scaled,
)
from fl_geomedian.checks.types import Array, Floats

_BATCH = 256  # short rows at a time: enough for vector loops, and still in the first-level cache


@compiled()
def pull(
    like: Array,
    rows: Array,
    anchor: Floats,
    ends: Array,
    scales: Floats,
    closeness: Floats,
    weights: Floats,
    offset: Floats,
    near: float,
    norms: Floats,
    total: Floats,
) -> None:
    """Measure whole rows and add them, by weight over norm, while they are still in cache.

    `rows[k]` holds the addresses in layer k, which spans `ends[k]` to `ends[k + 1]`. The last two
    places of `total` get the stiffness and the weight that lies at `offset`.
    """
    squares, factors = np.zeros(4), np.zeros(4)
    for i in range(0, len(norms), 4):
        own_scales, own_closeness = four_values(scales, i), four_values(closeness, i)
        squares[:] = 0
        for k in range(len(rows)):
            part = slice(ends[k], ends[k + 1])
            four = quartet(like, rows[k], i, 0, ends[k + 1] - ends[k])
            sums = measure_four(four, anchor[part], own_scales, own_closeness, offset[part])
            for m in range(4):
                squares[m] += sums[m]
        factors[:] = 0
        for m in range(min(4, len(norms) - i)):
            norms[i + m] = np.sqrt(squares[m])
            if norms[i + m] <= near:
                total[-1] += weights[i + m]
            else:
                factors[m] = weights[i + m] / norms[i + m]
                total[-2] += factors[m] * closeness[i + m]
        for k in range(len(rows)):
            part = slice(ends[k], ends[k + 1])
            four = quartet(like, rows[k], i, 0, ends[k + 1] - ends[k])
            add_four(four, anchor[part], own_scales, four_values(factors, 0), total[part])


@compiled("contract")
def pull_short(
    like: Array,
    rows: Array,
    anchor: Floats,
    _ends: Array,
    scales: Floats,
    closeness: Floats,
    weights: Floats,
    offset: Floats,
    near: float,
    norms: Floats,
    total: Floats,
) -> None:
    """`pull` for one layer of a few numbers. Its vector loops run across the rows."""
    columns, factors = np.empty((len(offset), _BATCH)), np.empty(_BATCH)
    for first in range(0, len(norms), _BATCH):
        batch = slice(first, first + _BATCH)
        own_norms, own_closeness, own_weights = norms[batch], closeness[batch], weights[batch]
        own_rows, own_scales, size = rows[0, batch], scales[batch], len(own_norms)
        own_norms[:] = 0
        for j in range(len(offset)):
            column, at, towards = columns[j], anchor[j], offset[j]
            for i in range(size):
                column[i] = scaled(row_at(like, own_rows[i], j, 1)[0], at, own_scales[i])
            for i in range(size):
                own_norms[i] += (column[i] - own_closeness[i] * towards) ** 2
        for i in range(size):
            own_norms[i] = np.sqrt(own_norms[i])
            factors[i] = 0.0 if own_norms[i] <= near else own_weights[i] / own_norms[i]
        for j in range(len(offset)):
            total[j] += _dot(factors, columns[j], size)
        total[-2] += _dot(factors, own_closeness, size)
        for i in range(size):
            if own_norms[i] <= near:
                total[-1] += own_weights[i]


@compiled("reassoc", "contract")
def _dot(left: Floats, right: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += left[i] * right[i]
    return total
