"""Estimate from a sample how much of a model update is lost when it is rounded to a dtype."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array

# This many values of each array are read. More would detect sparser updates, but cost more for each
# reply.
_SAMPLE = 1024
_NOTICEABLE = 0.1  # Rounding matters once it exceeds this fraction of the update's norm.


def _sample(values: Array) -> Array:
    places = np.linspace(0, values.size - 1, min(values.size, _SAMPLE)).astype(np.intp)
    return np.asarray(values.flat[places])


@np.errstate(all="ignore")
def sampled_distance(pairs: Iterable[tuple[Array, Array]]) -> float:
    """Return the distance between two models over a sample of their finite values.

    Parameters
    ----------
    pairs
        The two models' arrays, in pairs of the same shape.

    Returns
    -------
    The distance over the sample. It is not scaled up to the whole model.

    Examples
    --------
    >>> sampled_distance([(np.array([3.0, 4.0]), np.zeros(2))])
    5.0
    """
    total = 0.0
    for first, second in pairs:
        one, other = _sample(first).astype(complex), _sample(second)
        gaps = np.abs(one - other)[np.isfinite(one) & np.isfinite(other)]
        total = float(np.hypot(total, np.hypot.reduce(gaps, initial=0)))
    return total


@np.errstate(all="ignore")
def rounding_spoils(steps: Iterable[tuple[Array, Array, np.dtype[Any]]]) -> bool:
    """Tell whether rounding noticeably changes an update, or makes it overflow.

    Parameters
    ----------
    steps
        For each array, its values before and after the update, and the dtype to round to.

    Returns
    -------
    True if a value overflows, or the rounding error exceeds a tenth of the update's norm.

    Examples
    --------
    >>> rounding_spoils([(np.ones(4), np.ones(4) + 1e-5, np.dtype("float16"))])
    True
    """
    samples = [(_sample(start), _sample(end), dtype) for start, end, dtype in steps]
    if any((np.isinf(end.astype(dtype)) & np.isfinite(end)).any() for _, end, dtype in samples):
        return True
    lost = sampled_distance((end, end.astype(dtype)) for _, end, dtype in samples)
    return lost > _NOTICEABLE * sampled_distance((end, start) for start, end, _ in samples)
