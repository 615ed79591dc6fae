"""Arrays that hold infinity for an honest reason, such as masks and quantisation observers."""

from collections.abc import Sequence

import numpy as np

from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.types import Array
from fl_geomedian.model.layout import Model


def mostly_masked(group: Sequence[Model], key: str, asked: int, partly: bool) -> bool:
    """Whether most nodes hold infinity at the same places, which an overflow seldom does.

    With `partly`, for arrays that the server holds finite, some other places must be finite.
    """
    marks: dict[bytes, int] = {}
    for seen, reply in enumerate(group):
        if 2 * (max(marks.values(), default=0) + len(group) - seen) <= asked:
            break
        if not all_finite(reply[key]):
            infinite = np.isinf(reply[key])
            if infinite.any() and not (partly and infinite.all()):
                places = np.packbits(infinite.ravel()).tobytes()
                marks[places] = marks.get(places, 0) + 1
    return 2 * max(marks.values(), default=0) > asked


@np.errstate(all="ignore")
def added(values: Array, change: Array) -> Array:
    """An array after a change, in the change's dtype."""
    if change.dtype.kind == "b":  # booleans have no differences, so clients send their values
        return change
    total = np.asarray(values + change, change.dtype)
    if all_finite(total):
        return total
    # Infinity has no differences either, and stays. An overflow stops at the largest number.
    return np.where(np.isinf(values), values, np.nan_to_num(total)).astype(change.dtype)
