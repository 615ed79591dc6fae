"""Kernels, in the terms of `kernels`, that measure whole rows and add them up in one visit."""

import numpy as np

from fl_geomedian.backends.numba_backend.jit import compiled
from fl_geomedian.backends.numba_backend.kernels import (
    add_four,
    four_values,
    measure_four,
    quartet,
    two_addresses,
)
from fl_geomedian.checks.types import Array, Floats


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
            ahead = two_addresses(rows[k], i + 4, 0)
            sums = measure_four(four, anchor[part], own_scales, own_closeness, offset[part], ahead)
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
            ahead = two_addresses(rows[k], i + 6, 0)
            add_four(four, anchor[part], own_scales, four_values(factors, 0), total[part], ahead)
