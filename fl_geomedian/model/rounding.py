"""Measure on a sample how much of a step survives."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array

_SAMPLE = 1024  # values of each array: more would find sparser steps, at more cost for each reply
_NOTICEABLE = 0.1  # of a step's length


def _sample(values: Array) -> Array:
    places = np.linspace(0, values.size - 1, min(values.size, _SAMPLE)).astype(np.intp)
    return np.asarray(values.flat[places])


@np.errstate(all="ignore")
def sampled_distance(pairs: Iterable[tuple[Array, Array]]) -> float:
    """The distance between two models, given array by array, over a sample of finite values."""
    total = 0.0
    for first, second in pairs:
        one, other = _sample(first).astype(complex), _sample(second)
        gaps = np.abs(one - other)[np.isfinite(one) & np.isfinite(other)]
        total = float(np.hypot(total, np.hypot.reduce(gaps, initial=0)))
    return total


@np.errstate(all="ignore")
def rounding_spoils(steps: Iterable[tuple[Array, Array, np.dtype[Any]]]) -> bool:
    """Whether rounding noticeably changes a step. Each item is a start, an end and a dtype."""
    samples = [(_sample(start), _sample(end), dtype) for start, end, dtype in steps]
    if any((np.isinf(end.astype(dtype)) & np.isfinite(end)).any() for _, end, dtype in samples):
        return True
    lost = sampled_distance((end, end.astype(dtype)) for _, end, dtype in samples)
    return lost > _NOTICEABLE * sampled_distance((end, start) for start, end, _ in samples)
