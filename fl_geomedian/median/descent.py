"""Find the median by direct passes over the points, stopping on the residual."""

import numpy as np

from fl_geomedian.backends.frame import COINCIDENT, Frame
from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import draw_anchor, first_anchor, survey_frame
from fl_geomedian.median.estimate import Estimate
from fl_geomedian.median.finite import NonFiniteRows
from fl_geomedian.median.position import Position, evaluate, nearest
from fl_geomedian.median.steps import (
    Directions,
    group_centre,
    line_median,
    line_minimum,
    majorised_minimum,
)
from fl_geomedian.model.weights import majority_radius

ROUNDING = 1e-14  # float64 can barely improve on this residual.
# A step must reduce the residual to this fraction. A lower value would spend more passes on careful
# steps, and a higher one would let the descent crawl near a point.
_PROGRESS = 0.7


def direct_median(
    data: Passes, weights: Floats, tol: float, max_iterations: int, anchor: int | None = None
) -> Estimate:
    """Find the median by iterating over the points themselves, without a Gram matrix.

    This also solves the small problem in a span.

    Parameters
    ----------
    data, weights
        The points, and their weights, which sum to one.
    tol, max_iterations
        The residual to reach, and the most steps to take.
    anchor
        The index of the point to start from. By default it is chosen from a sample.

    Returns
    -------
    The estimate with the smallest residual, which may still be above `tol`.

    Examples
    --------
    >>> from fl_geomedian.backends.choice import open_passes
    >>> from fl_geomedian.backends.threads import numerics
    >>> from fl_geomedian.model.vectors import Vectors
    >>> data = open_passes(Vectors.of(np.array([[0.0], [1.0], [9.0]])))
    >>> with numerics():
    ...     direct_median(data, np.full(3, 1 / 3), 1e-6, 100).point
    [array([1.])]
    """
    current, iterations = descend(data, weights, tol, max_iterations, anchor)
    point, distances = current.frame.point_at(current.offset), current.frame.lengths(current.norms)
    return Estimate(point, current.coefficients(weights), distances, current.residual, iterations)


def descend(
    data: Passes, weights: Floats, tol: float, max_iterations: int, anchor: int | None = None
) -> tuple[Position, int]:
    """Return the best position found and the number of iterations. `weights` sum to one."""
    if anchor is None:
        anchor = first_anchor(data, weights)
    current = _at_anchor(data, weights, anchor)
    # Where passes cost next to nothing, go on past `tol`: a flat objective then does no harm.
    goal = min(tol, ROUNDING) if current.frame.matrix is not None else tol
    middle = line_median(current, weights)
    if middle is not None:
        current = _settle(evaluate(current.frame, weights, middle), weights, goal)
        if current.residual <= max(tol, ROUNDING):
            return current, 0
    directions, tried = Directions(), {current.frame.anchor}
    best, stalled_steps, iterations = current, 0, 0
    while best.residual > goal and iterations < max_iterations:
        iterations += 1
        step = directions.propose(current, weights)
        trial = current.moved(weights, current.offset + step)
        if not trial.residual < _PROGRESS * best.residual:
            trial = _careful_step(current, trial, weights, step, tried, goal)
        current = _settle(trial, weights, goal)
        stalled_steps = 0 if current.residual < _PROGRESS * best.residual else stalled_steps + 1
        if current.residual < best.residual:
            best = current
        if stalled_steps > 2 and best.residual < 100 * ROUNDING:
            break
    return best, iterations


def _frame_at(data: Passes, weights: Floats, anchor: int) -> Frame:
    """Build a frame at a point, with scales only if squares could overflow or underflow."""
    if data.squares_fit:
        return data.frame(anchor, None)
    return survey_frame(data, weights, anchor)[0]


def _at_anchor(data: Passes, weights: Floats, anchor: int) -> Position:
    """Evaluate the position of the point `anchor`. Raises `NonFiniteRows`."""
    current = evaluate(_frame_at(data, weights, anchor), weights, np.zeros(data.d))
    finite = np.isfinite(current.norms)
    if not finite.all():
        raise NonFiniteRows(data.take(finite) if finite[anchor] else None)
    return current


def _careful_step(
    current: Position, trial: Position, weights: Floats, step: Floats, tried: set[int], goal: float
) -> Position:
    """Replace a poor step by one that surely descends, and test a nearby point as the median."""
    if not trial.gradient @ step <= 0 or trial.residual > _PROGRESS * current.residual:
        trial = _settle(current.moved(weights, line_minimum(current, weights, step)), weights, goal)
    if trial.residual <= goal:
        return trial
    row = group_centre(trial, weights)
    if row in tried:
        row = nearest(trial, weights)
    if row not in tried:
        tried.add(row)
        vertex = _on_point(trial, weights, row, goal)
        if vertex.residual <= max(goal, ROUNDING):
            return vertex
        # The point lies in a tight group, so a line search finds the right scale within it.
        if vertex.weiszfeld_sum > 100 * trial.weiszfeld_sum:
            outward = line_minimum(vertex, weights, -vertex.gradient / vertex.weiszfeld_sum)
            inside = _settle(vertex.moved(weights, outward), weights, goal)
            trial = min(trial, inside, key=lambda position: position.residual)
    if trial.residual < _PROGRESS * current.residual:
        return trial
    return trial.moved(weights, majorised_minimum(trial, weights))


def _near(current: Position, weights: Floats, goal: float) -> float:
    """Return the distance within which a point counts as lying on the position.

    Without such a limit, each finer scale of a nested group of points could cost more passes.
    """
    resolution = current.frame.data.route(goal).resolution
    if resolution:
        return max(resolution * majority_radius(current.distances, weights), COINCIDENT)
    return COINCIDENT


def _on_point(current: Position, weights: Floats, row: int, goal: float) -> Position:
    """Evaluate the position of the point `row`, in a frame that is anchored there."""
    data, near = current.frame.data, _near(current, weights, goal)
    vertex = evaluate(_frame_at(data, weights, row), weights, np.zeros(data.d), near)
    if near > 2 * _near(vertex, weights, goal):  # `current` was far from the majority.
        return evaluate(vertex.frame, weights, vertex.offset)
    return vertex


def _settle(current: Position, weights: Floats, goal: float) -> Position:
    """Move the anchor if the offset is too long to resolve the points near the position."""
    reach = float(np.linalg.norm(current.offset))
    if not reach or not (
        current.weight_here or reach * current.weiszfeld_sum > max(30, 1e12 * goal)
    ):
        return current
    data = current.frame.data
    radius = majority_radius(current.distances, weights)
    if radius < 0.01 * reach:  # The anchor was far from the majority.
        anchor = draw_anchor(
            current.distances <= max(2 * radius, 1e-12 * reach), weights, current.norms
        )
        return _at_anchor(data, weights, anchor)
    anchor = nearest(current, weights)
    frame = _frame_at(data, weights, anchor)
    offset = np.ldexp(current.offset - current.frame.row(anchor), current.frame.unit - frame.unit)
    return evaluate(frame, weights, offset, _near(current, weights, goal))
