"""The method: embed the points, solve the small problem, combine, and certify."""

import numpy as np

from fl_geomedian.backends.interface import Passes, Path, Route
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.certificate import combine_and_certify
from fl_geomedian.median.descent import ROUNDING, direct_median
from fl_geomedian.median.embedding import find_span
from fl_geomedian.median.estimate import Estimate
from fl_geomedian.median.flatness import curvature
from fl_geomedian.median.span import OFF_CENTRE

_CORRECTIONS = 3  # each costs a pass and gains several digits; after them, direct passes are surer
_FEW = 200  # up to this many points are solved to rounding anyway, so flatness does no harm


def solve(data: Passes, weights: Floats, tol: float, max_iterations: int) -> Estimate:
    """The median under weights that sum to one. Raises `NonFiniteRows`."""
    found = _to_residual(data, weights, tol, max_iterations)
    if data.n <= _FEW or not ROUNDING < found.residual <= tol:
        return found
    # Paths for many points stop at `tol`. On a flat objective that is far from the minimum.
    flat = curvature(data, weights, found.distances)
    if found.residual <= 5 * flat * tol:
        return found
    finer = _to_residual(data, weights, max(0.1 * flat * tol, ROUNDING), max_iterations)
    return min(found, finer, key=lambda estimate: estimate.residual)


def _to_residual(data: Passes, weights: Floats, tol: float, max_iterations: int) -> Estimate:
    """Follow the route until a path reaches `tol`."""
    route = data.route(tol)
    if Path.ANCHORED not in route.paths:
        return direct_median(data, weights, tol, max_iterations)
    found = _by_span(data, weights, route, tol, max_iterations)
    if (
        found.residual <= tol
        or found.iterations >= max_iterations
        or Path.DIRECT not in route.paths
    ):
        return found
    direct = direct_median(data, weights, tol, max_iterations, _closest(found, weights))
    return min(found, direct, key=lambda estimate: estimate.residual)


def _by_span(
    data: Passes, weights: Floats, route: Route, tol: float, max_iterations: int
) -> Estimate:
    def solve_small(votes: Floats) -> Estimate:
        return direct_median(data.over(span.coordinates), votes, tol, max_iterations)

    span = find_span(data, weights, route)
    small = solve_small(weights)
    closest = _closest(small, weights)
    if small.distances[span.frame.anchor] > OFF_CENTRE * small.distances[closest]:
        # The median is on or beside a point. Only from that point is their gap resolved.
        span = span.seen_from(closest, weights)
        small = solve_small(weights)
    # One correction gains many digits, so the first comes readily.
    goal = tol / 8 if small.residual <= tol / 8 else tol
    found, ratios = combine_and_certify(span, weights, small, goal, tol)
    for _ in range(_CORRECTIONS):
        if found.residual <= goal or small.residual > tol:
            break
        # Rounding in the Gram matrix was too coarse. Reweight by the distances just measured.
        del found  # so that two models are never held at once
        small, goal = solve_small(weights * ratios / (weights @ ratios)), tol
        found, ratios = combine_and_certify(span, weights, small, goal, tol)
    return found


def _closest(estimate: Estimate, weights: Floats) -> int:
    return int(np.argmin(np.where(weights > 0, estimate.distances, np.inf)))
