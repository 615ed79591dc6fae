"""Weights of points, and the order statistics that respect them."""

from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import as_array, widen
from fl_geomedian.checks.types import Array, Floats

TIE = 1e-14  # shares of the weight this close are equal but for rounding


class NoPointLeft(ValueError):
    """Every point with a weight is excluded."""


def read_weights(weights: Any, n: int) -> Floats:
    """Check a caller's weights."""
    if weights is None:
        return np.ones(n)
    values = widen(as_array(weights, "weights")).astype(np.float64)
    if values.shape != (n,):
        raise ValueError(f"weights has shape {values.shape}, but there are {n} points")
    if (bad := np.flatnonzero(~np.isfinite(values) | (values < 0))).size:
        raise ValueError(f"weight {bad[0]} is {values[bad[0]]}; weights must be finite and >= 0")
    if not values.any():
        raise ValueError("all weights are zero")
    return values


def shares(weights: Floats) -> Floats:
    """Scale weights to sum to one, without overflow."""
    if not weights.any():
        raise NoPointLeft("no point is left: every point with a weight holds NaN or infinity")
    scaled = weights / weights.max()
    return np.asarray(scaled / scaled.sum())


def middle_indices(values: Array, weights: Floats) -> tuple[Any, Any]:
    """Index the lower and the upper weighted median along the first axis."""
    n = len(values)
    if values.ndim == 1 and weights.min() == weights.max():
        order = np.argpartition(values, [(n - 1) // 2, n // 2])
        return order[(n - 1) // 2], order[n // 2]
    order = np.argsort(values, axis=0, kind="stable")
    below = np.cumsum(weights[order], axis=0)
    low = (below < below[-1] * (0.5 - TIE)).sum(axis=0)
    high = (below <= below[-1] * (0.5 + TIE)).sum(axis=0)
    return tuple(np.take_along_axis(order, np.asarray(k)[None], axis=0)[0] for k in (low, high))


def majority_radius(distances: Floats, weights: Floats) -> float:
    """The smallest radius that holds more than half the weight."""
    if weights.min() == weights.max():
        return float(np.partition(distances, len(distances) // 2)[len(distances) // 2])
    return float(distances[middle_indices(distances, weights)[1]])


def coordinate_median(values: Array, weights: Floats) -> Array:
    """The weighted median of each column: the midpoint of a tie, or for integers its lower end."""
    low, high = (
        np.take_along_axis(values, np.asarray(k)[None], axis=0)[0]
        for k in middle_indices(values, weights)
    )
    if values.dtype.kind != "f":
        return np.asarray(low)
    return np.asarray(np.where(low == high, low, 0.5 * low + 0.5 * high))


def capped(weights: Floats, ratio: float) -> Floats:
    """Confine positive weights to within a factor `ratio` of their median, above and below.

    Whatever they claim, fewer than n / (2 * ratio) of n then hold under half of the weight.
    """
    middle = coordinate_median(weights, np.ones(len(weights)))
    with np.errstate(over="ignore"):
        return np.asarray(np.clip(weights / middle, 1 / ratio, ratio))


def shares_by_distance(weights: Floats, distances: Floats) -> Floats:
    """Each point's coefficient in a median that lies at these distances from the points."""
    closest = distances[weights > 0].min()
    nearness = np.divide(closest, distances, out=np.ones(len(weights)), where=distances > closest)
    return shares(weights * nearness)
