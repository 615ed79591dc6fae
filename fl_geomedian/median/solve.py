"""Find the median: embed the points, solve the small problem, combine, and certify."""

import numpy as np

from fl_geomedian.backends.interface import Passes, Path, Route
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.certificate import combine_and_certify
from fl_geomedian.median.descent import ROUNDING, direct_median
from fl_geomedian.median.embedding import find_span
from fl_geomedian.median.estimate import Estimate
from fl_geomedian.median.flatness import curvature
from fl_geomedian.median.span import OFF_CENTRE

# Each correction costs a pass and gains several digits. If these do not suffice, the direct path
# takes over.
_CORRECTIONS = 3
_FEW = 200  # Up to this many points are solved to rounding error, so a flat objective does no harm.


def solve(data: Passes, weights: Floats, tol: float, max_iterations: int) -> Estimate:
    """Find the weighted geometric median, by the paths that suit the data.

    Parameters
    ----------
    data, weights
        The points, and their weights, which sum to one.
    tol, max_iterations
        The residual to reach, and the most steps that a path may take.

    Returns
    -------
    The estimate with the smallest residual, which may still be above `tol`. If a point holds NaN or
    infinity, `NonFiniteRows` is raised instead: see `on_finite_rows`.

    Examples
    --------
    >>> from fl_geomedian.backends.choice import open_passes
    >>> from fl_geomedian.backends.threads import numerics
    >>> from fl_geomedian.model.vectors import Vectors
    >>> data = open_passes(Vectors.of(np.array([[0.0], [1.0], [9.0]])))
    >>> with numerics():
    ...     solve(data, np.full(3, 1 / 3), tol=1e-6, max_iterations=100).point
    [array([1.])]
    """
    estimate = _to_residual(data, weights, tol, max_iterations)
    if data.n <= _FEW or not ROUNDING < estimate.residual <= tol:
        return estimate
    # Paths for many points stop at `tol`. On a flat objective that is far from the minimum.
    growth = curvature(data, weights, estimate.distances)
    if estimate.residual <= 5 * growth * tol:
        return estimate
    finer = _to_residual(data, weights, max(0.1 * growth * tol, ROUNDING), max_iterations)
    return min(estimate, finer, key=lambda estimate: estimate.residual)


def _to_residual(data: Passes, weights: Floats, tol: float, max_iterations: int) -> Estimate:
    """Follow the route until a path reaches `tol`."""
    route = data.route(tol)
    if Path.ANCHORED not in route.paths:
        return direct_median(data, weights, tol, max_iterations)
    estimate = _by_span(data, weights, route, tol, max_iterations)
    if (
        estimate.residual <= tol
        or estimate.iterations >= max_iterations
        or Path.DIRECT not in route.paths
    ):
        return estimate
    direct = direct_median(data, weights, tol, max_iterations, _closest(estimate, weights))
    return min(estimate, direct, key=lambda estimate: estimate.residual)


def _by_span(
    data: Passes, weights: Floats, route: Route, tol: float, max_iterations: int
) -> Estimate:
    """Solve in a span, and correct for the rounding errors of its Gram matrix."""

    def solve_small(point_weights: Floats) -> Estimate:
        return direct_median(data.over(span.coordinates), point_weights, tol, max_iterations)

    span = find_span(data, weights, route)
    small = solve_small(weights)
    closest = _closest(small, weights)
    if small.distances[span.frame.anchor] > OFF_CENTRE * small.distances[closest]:
        # The median is on or beside a point. Only from that point is their gap resolved.
        span = span.seen_from(closest, weights)
        small = solve_small(weights)
    # One correction gains many digits, so the first is made even a little below `tol`.
    goal = tol / 8 if small.residual <= tol / 8 else tol
    estimate, ratios = combine_and_certify(span, weights, small, goal, tol)
    for _ in range(_CORRECTIONS):
        if estimate.residual <= goal or small.residual > tol:
            break
        # Rounding in the Gram matrix was too coarse. Reweight by the distances just measured.
        del estimate  # This avoids holding two models at once.
        small, goal = solve_small(weights * ratios / (weights @ ratios)), tol
        estimate, ratios = combine_and_certify(span, weights, small, goal, tol)
    return estimate


def _closest(estimate: Estimate, weights: Floats) -> int:
    """Return the index of the closest point that has a positive weight."""
    return int(np.argmin(np.where(weights > 0, estimate.distances, np.inf)))
