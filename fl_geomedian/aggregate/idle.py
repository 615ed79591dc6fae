"""Find the clients that send the global model back unchanged, or nearly so.

Such updates coincide with each other and lie amid the honest ones. On non-IID data a minority of
them can therefore hold the median at the global model, without leaving the bound.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import flat_range, widen
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.model.complex_pairs import as_pairs
from fl_geomedian.model.weights import majority_radius, shares

NEARLY_ZERO = 0.05  # A step is nearly zero up to this fraction of the round's typical step.
_BLOCK = 1 << 16  # This many numbers are compared at a time, within the CPU's cache.
_FIRST_BLOCK = 1 << 9  # A client that has trained shows it within the first few numbers.
Model = Mapping[Any, Array]


@np.errstate(all="ignore")
def distance(one: Model, other: Model, keys: Collection[Any], limit: float = math.inf) -> float:
    """The distance between two models over some keys. It stops reading once it exceeds `limit`."""
    total, block = 0.0, _FIRST_BLOCK
    for key in keys:
        first, second = as_pairs(one[key]), as_pairs(other[key])
        stop = 0
        while stop < first.size:
            start, stop = stop, min(stop + block, first.size)
            block = min(4 * block, _BLOCK)
            parts = [widen(flat_range(values, start, stop)) for values in (first, second)]
            gap = np.subtract(*parts, dtype=np.result_type(*parts, np.float32))
            total += float(np.einsum("i,i", gap, gap))
            if total > limit * limit:
                return math.sqrt(total)
    return math.sqrt(total)


@np.errstate(all="ignore")
def idle_clients(
    models: Sequence[Model],
    origin: Model,
    keys: Collection[Any],
    weights: Floats,
    distances: Floats,
    step_length: float,
) -> dict[int, float]:
    """By index, each idle client's step as a fraction of the typical one.

    `distances` are those of the models from the result, which lies `step_length` from `origin`.
    By the triangle inequality, only a model at about that distance can be idle.
    """
    if not any(origin[key].size for key in keys):
        return {}
    typical = math.hypot(step_length, majority_radius(distances, shares(weights)))
    if not math.isfinite(typical):
        return {}
    limit, idle = NEARLY_ZERO * typical, {}
    for index in np.flatnonzero(abs(distances - step_length) <= 2 * limit).tolist():
        length = distance(models[index], origin, keys, limit)
        if length <= limit:
            idle[index] = length / typical if length else 0.0
    return idle
