"""The median of each value, for arrays in which infinity is a value like any other."""

from collections.abc import Sequence

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.model.weights import coordinate_median, shares

_BLOCK = 1 << 17  # numbers sorted at a time: more would leave the cache, fewer cost more calls


@np.errstate(invalid="ignore")
def unbounded_median(arrays: Sequence[Array], weights: Floats) -> Array:
    """Each value lies between the least and the greatest honest one. No array may hold NaN."""
    votes, held, leader = shares(weights), 0.0, arrays[0]
    for array, vote in zip(arrays, votes, strict=True):  # Boyer and Moore's majority vote
        held += vote if np.array_equal(array, leader) else -vote
        if held < 0:
            leader, held = array, -held
    if votes[[np.array_equal(array, leader) for array in arrays]].sum() > 0.5 + 1e-9:
        return leader  # as with a mask, which no honest client changes
    flats = [array.reshape(-1) for array in arrays]
    median, width = np.empty_like(flats[0]), max(_BLOCK // len(flats), 1)
    for start in range(0, median.size, width):
        middle = coordinate_median(np.stack([flat[start : start + width] for flat in flats]), votes)
        # NaN is the midpoint of -inf and inf.
        median[start : start + width] = np.where(np.isnan(middle), 0, middle)
    return median.reshape(leader.shape)
