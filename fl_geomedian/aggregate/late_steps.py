"""Allow for replies that are late or still awaited, without favouring whoever is fastest.

Weights that fell with age would let a fast minority outweigh a slow majority. So the result is
first found with every reply at its full weight, and the functions here then correct it.
"""

from collections.abc import Collection, Sequence

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.model.weights import majority_radius

Model = dict[str, Array]
# Age moves the result by at most this many spreads. Among honest replies it seldom asks for more.
_MAX_SHIFT = 0.25


@np.errstate(all="ignore")
def discount_by_age(
    models: Sequence[Model],
    result: Model,
    keys: Collection[str],
    coefficients: Floats,
    ages: Floats,
    spread: float,
) -> tuple[Model, Floats]:
    """Divide each coefficient by the root of one plus its age. Returns the result, and those."""
    discounted = coefficients / np.sqrt(1 + ages)
    change = discounted / discounted.sum() - coefficients
    shift = {key: np.zeros(result[key].shape) for key in keys}
    for model, factor in zip(models, change, strict=True):
        for key in keys:
            shift[key] += factor * _difference(model[key], result[key])
    length = _length(shift)
    if not 0 < length < np.inf:
        return result, coefficients
    fraction = min(_MAX_SHIFT * spread / length, 1)
    return _moved(result, shift, fraction), coefficients + fraction * change


@np.errstate(all="ignore")
def limit_step(
    models: Sequence[Model],
    result: Model,
    keys: Collection[str],
    origin: Model,
    weights: Floats,
    awaited_weight: float,
) -> tuple[Model, float]:
    """Shorten the step to how far half of all the weight has gone in its direction.

    The awaited nodes may all be honest, so they count as not having moved. Returns the new result,
    and the fraction of the step that is left.
    """
    step = {key: _difference(result[key], origin[key]) for key in keys}
    peak = max((abs(values).max(initial=0) for values in step.values()), default=0)
    if not peak:
        return result, 1.0
    # The step is scaled down first, because the square of a malicious one may overflow.
    direction = {key: np.nan_to_num(values / peak) for key, values in step.items()}
    norm = _length(direction)
    progress = [
        sum(np.vdot(_difference(model[key], origin[key]), direction[key]) for key in keys) / norm
        for model in models
    ]
    distances = np.append(np.nan_to_num(progress).clip(0), 0)
    allowed = majority_radius(distances, np.append(weights, awaited_weight))
    if allowed >= peak * norm:
        return result, 1.0
    start = result | {key: origin[key] for key in keys}
    return _moved(start, direction, allowed / (norm or 1)), float(allowed / peak / (norm or 1))


def _difference(one: Array, other: Array) -> Floats:
    return np.asarray(np.subtract(one, other, dtype=np.float64))


def _length(vector: Model) -> float:
    return float(np.sqrt(sum(np.vdot(values, values) for values in vector.values())))


def _moved(model: Model, direction: Model, factor: float) -> Model:
    moved = dict(model)
    for key, values in direction.items():
        largest = np.finfo(model[key].dtype).max
        total = np.clip(model[key] + factor * values, -largest, largest)
        moved[key] = np.asarray(total, model[key].dtype)
    return moved
