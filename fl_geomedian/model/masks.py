"""Arrays that hold infinity for an honest reason: attention masks and quantisation observers."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from fl_geomedian.checks.arrays import all_finite, widen
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.model.weights import coordinate_median, shares

_BLOCK = 1 << 17  # This many numbers are sorted at a time, within the CPU's cache.


def is_mask(arrays: Sequence[Array], clients: int, was_finite: bool = False) -> bool:
    """Whether most of the clients hold infinity at the same places, which overflows seldom do.

    If the global model's array `was_finite`, some other places must still be finite.
    """
    patterns: Counter[bytes] = Counter()
    for seen, array in enumerate(arrays):
        commonest = max(patterns.values(), default=0)
        if 2 * (commonest + len(arrays) - seen) <= clients:
            break
        if not all_finite(array):
            infinite = np.isinf(widen(array))
            if infinite.any() and not (was_finite and infinite.all()):
                patterns[np.packbits(infinite.ravel()).tobytes()] += 1
    return 2 * max(patterns.values(), default=0) > clients


@np.errstate(invalid="ignore")
def median_with_infinity(arrays: Sequence[Array], weights: Floats) -> Array:
    """The median of each value, where infinity is a value like any other. NaN is not allowed."""
    weights = shares(weights)
    lead, leader = 0.0, arrays[0]
    for array, weight in zip(arrays, weights, strict=True):  # Boyer and Moore's majority vote.
        lead += weight if np.array_equal(array, leader) else -weight
        if lead < 0:
            leader, lead = array, -lead
    if weights[[np.array_equal(array, leader) for array in arrays]].sum() > 0.5 + 1e-9:
        return leader.copy()  # This is the usual case, because no honest client changes a mask.
    flats = [array.reshape(-1) for array in arrays]
    median = np.empty_like(flats[0])
    width = max(_BLOCK // len(flats), 1)
    for start in range(0, median.size, width):
        block = np.stack([flat[start : start + width] for flat in flats])
        middle = coordinate_median(block, weights)
        # The midpoint of -inf and inf comes out as NaN.
        median[start : start + width] = np.where(np.isnan(middle), 0, middle)
    return median.reshape(leader.shape)


@np.errstate(all="ignore")
def added(values: Array, change: Array) -> Array:
    """An array after a change, in the change's dtype."""
    if change.dtype.kind == "b":  # Booleans have no differences, so clients send their values.
        return change
    total = np.asarray(values + change, change.dtype)
    if all_finite(total):
        return total
    # Infinity has no differences either, and stays. An overflow stops at the largest number.
    return np.where(np.isinf(values), values, np.nan_to_num(total)).astype(change.dtype)
