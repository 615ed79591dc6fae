"""The kernel of the direct path, with the conventions of `kernels`."""

import numpy as np

from fl_geomedian.backends.numba_backend.jit import compiled
from fl_geomedian.backends.numba_backend.kernels import (
    add_four,
    four_rows_at,
    four_values,
    measure_four,
    two_addresses,
)
from fl_geomedian.checks.types import Array, Floats


@compiled()
def weiszfeld_sums(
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
    """Measure whole rows, and add each one times its Weiszfeld weight while it is in the cache.

    `rows[k]` holds the addresses in layer k, which spans `ends[k]` to `ends[k + 1]`. The last two
    places of `total` get the sum of the Weiszfeld weights, and the weight that lies at `offset`.
    """
    squares, factors = np.zeros(4), np.zeros(4)
    for i in range(0, len(norms), 4):
        four_scales, four_closeness = four_values(scales, i), four_values(closeness, i)
        squares[:] = 0
        for k in range(len(rows)):
            part = slice(ends[k], ends[k + 1])
            four = four_rows_at(like, rows[k], i, 0, ends[k + 1] - ends[k])
            ahead = two_addresses(rows[k], i + 4, 0)
            sums = measure_four(
                four, anchor[part], four_scales, four_closeness, offset[part], ahead
            )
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
            four = four_rows_at(like, rows[k], i, 0, ends[k + 1] - ends[k])
            ahead = two_addresses(rows[k], i + 6, 0)
            add_four(four, anchor[part], four_scales, four_values(factors, 0), total[part], ahead)
