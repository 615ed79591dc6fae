"""Weights of points, and the order statistics that respect them."""

from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import as_array, widen
from fl_geomedian.checks.types import Array, Floats

TIE = 1e-14  # Fractions of the total weight that are this close count as equal.


class NoPointLeft(ValueError):
    """Every point with a weight is excluded."""


def read_weights(weights: Any, n: int) -> Floats:
    """Check a caller's weights for n points, and return them in float64. None means all ones."""
    if weights is None:
        return np.ones(n)
    values = widen(as_array(weights, "weights")).astype(np.float64)
    if values.shape != (n,):
        raise ValueError(f"weights has shape {values.shape}, but there are {n} points")
    bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if bad.size:
        raise ValueError(f"weight {bad[0]} is {values[bad[0]]}; weights must be finite and >= 0")
    if not values.any():
        raise ValueError("all weights are zero")
    return values


def shares(weights: Floats) -> Floats:
    """Scale weights to sum to one, without overflow.

    Parameters
    ----------
    weights
        Finite numbers that are not negative. If all are zero, `NoPointLeft` is raised.

    Returns
    -------
    The normalised weights.

    Examples
    --------
    >>> shares(np.array([1.0, 1.0, 2.0])).tolist()
    [0.25, 0.25, 0.5]
    """
    if not weights.any():
        raise NoPointLeft("no point is left: every point with a weight holds NaN or infinity")
    scaled = weights / weights.max()
    return np.asarray(scaled / scaled.sum())


def middle_indices(values: Array, weights: Floats) -> tuple[Any, Any]:
    """Return the indices of the lower and the upper weighted median along the first axis."""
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
    """Return the smallest radius that holds more than half the weight.

    Parameters
    ----------
    distances, weights
        Each point's distance from some centre, and its weight.

    Returns
    -------
    The upper weighted median of the distances.

    Examples
    --------
    >>> majority_radius(np.array([1.0, 2.0, 50.0]), np.ones(3))
    2.0
    """
    if weights.min() == weights.max():
        return float(np.partition(distances, len(distances) // 2)[len(distances) // 2])
    return float(distances[middle_indices(distances, weights)[1]])


def coordinate_median(values: Array, weights: Floats) -> Array:
    """Return the weighted median of each column.

    Parameters
    ----------
    values, weights
        One row and one weight for each point.

    Returns
    -------
    The medians. A tie gives the midpoint for floats, and the lower value for integers.

    Examples
    --------
    >>> coordinate_median(np.array([[1.0, 8.0], [3.0, 4.0]]), np.ones(2)).tolist()
    [2.0, 6.0]
    """
    low, high = (
        np.take_along_axis(values, np.asarray(k)[None], axis=0)[0]
        for k in middle_indices(values, weights)
    )
    if values.dtype.kind != "f":
        return np.asarray(low)
    return np.asarray(np.where(low == high, low, 0.5 * low + 0.5 * high))


def capped(weights: Floats, ratio: float) -> Floats:
    """Confine positive weights to within a factor `ratio` of their median, above and below.

    Whatever sizes they report, fewer than n / (2 * ratio) of n clients then hold less than half of
    the weight.

    Parameters
    ----------
    weights
        Positive weights, such as the clients' reported `num-examples`.
    ratio
        The largest factor by which a weight may differ from the median weight.

    Returns
    -------
    The weights divided by their median, and clipped.

    Examples
    --------
    >>> capped(np.array([10.0, 10.0, 1e9]), 2.0).tolist()
    [1.0, 1.0, 2.0]
    """
    middle = coordinate_median(weights, np.ones(len(weights)))
    with np.errstate(over="ignore"):
        return np.asarray(np.clip(weights / middle, 1 / ratio, ratio))


def shares_by_distance(weights: Floats, distances: Floats) -> Floats:
    """Return each point's coefficient in a median at these distances from the points."""
    closest = distances[weights > 0].min()
    nearness = np.divide(closest, distances, out=np.ones(len(weights)), where=distances > closest)
    return shares(weights * nearness)
