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

ROUNDING = 1e-14  # a residual that float64 can barely improve on
# A step must cut the residual to this share. Lower would spend more passes on careful steps; higher
# would let the descent crawl near a point.
_PROGRESS = 0.7


def direct_median(
    data: Passes, weights: Floats, tol: float, max_iterations: int, anchor: int | None = None
) -> Estimate:
    """The median under weights that sum to one. It also solves every small problem."""
    at, iterations = descend(data, weights, tol, max_iterations, anchor)
    point, distances = at.frame.point_at(at.offset), at.frame.lengths(at.norms)
    return Estimate(point, at.coefficients(weights), distances, at.residual, iterations)


def descend(
    data: Passes, weights: Floats, tol: float, max_iterations: int, anchor: int | None = None
) -> tuple[Position, int]:
    """Return the best position found and the number of iterations. `weights` sum to one."""
    if anchor is None:
        anchor = first_anchor(data, weights)
    at = _at_anchor(data, weights, anchor)
    # Where passes cost next to nothing, go on past `tol`: a flat objective then does no harm.
    goal = min(tol, ROUNDING) if at.frame.matrix is not None else tol
    if (middle := line_median(at, weights)) is not None:
        at = _settle(evaluate(at.frame, weights, middle), weights, goal)
        if at.residual <= max(tol, ROUNDING):
            return at, 0
    directions, tried = Directions(), {at.frame.anchor}
    best, idle, iterations = at, 0, 0
    while best.residual > goal and iterations < max_iterations:
        iterations += 1
        step = directions.propose(at, weights)
        trial = at.moved(weights, at.offset + step)
        if not trial.residual < _PROGRESS * best.residual:
            trial = _careful_step(at, trial, weights, step, tried, goal)
        at = _settle(trial, weights, goal)
        idle = 0 if at.residual < _PROGRESS * best.residual else idle + 1
        if at.residual < best.residual:
            best = at
        if idle > 2 and best.residual < 100 * ROUNDING:
            break
    return best, iterations


def _frame_at(data: Passes, weights: Floats, anchor: int) -> Frame:
    if data.squares_fit:
        return data.frame(anchor, None)
    return survey_frame(data, weights, anchor)[0]


def _at_anchor(data: Passes, weights: Floats, anchor: int) -> Position:
    at = evaluate(_frame_at(data, weights, anchor), weights, np.zeros(data.d))
    if not (finite := np.isfinite(at.norms)).all():
        raise NonFiniteRows(data.take(finite) if finite[anchor] else None)
    return at


def _careful_step(
    at: Position, trial: Position, weights: Floats, step: Floats, tried: set[int], goal: float
) -> Position:
    """Descend for certain, and try a point close by as the median."""
    if not trial.gradient @ step <= 0 or trial.residual > _PROGRESS * at.residual:
        trial = _settle(at.moved(weights, line_minimum(at, weights, step)), weights, goal)
    if trial.residual <= goal:
        return trial
    row = group_centre(trial, weights)
    if (row := nearest(trial, weights) if row in tried else row) not in tried:
        tried.add(row)
        vertex = _on_point(trial, weights, row, goal)
        if vertex.residual <= max(goal, ROUNDING):
            return vertex
        if vertex.stiffness > 100 * trial.stiffness:  # a tight group: find the right scale in it
            outward = line_minimum(vertex, weights, -vertex.gradient / vertex.stiffness)
            inside = _settle(vertex.moved(weights, outward), weights, goal)
            trial = min(trial, inside, key=lambda position: position.residual)
    if trial.residual < _PROGRESS * at.residual:
        return trial
    return trial.moved(weights, majorised_minimum(trial, weights))


def _near(at: Position, weights: Floats, goal: float) -> float:
    """How close counts as lying on a position. Each finer scale could take more passes."""
    if resolution := at.frame.data.route(goal).resolution:
        return max(resolution * majority_radius(at.distances, weights), COINCIDENT)
    return COINCIDENT


def _on_point(at: Position, weights: Floats, row: int, goal: float) -> Position:
    data, near = at.frame.data, _near(at, weights, goal)
    vertex = evaluate(_frame_at(data, weights, row), weights, np.zeros(data.d), near)
    if near > 2 * _near(vertex, weights, goal):  # `at` was far from the majority
        return evaluate(vertex.frame, weights, vertex.offset)
    return vertex


def _settle(at: Position, weights: Floats, goal: float) -> Position:
    """Move the anchor if the offset is too long to resolve the points near the position."""
    reach = float(np.linalg.norm(at.offset))
    if not reach or not (at.weight_here or reach * at.stiffness > max(30, 1e12 * goal)):
        return at
    data = at.frame.data
    radius = majority_radius(at.distances, weights)
    if radius < 0.01 * reach:  # the anchor was far from the majority
        anchor = draw_anchor(at.distances <= max(2 * radius, 1e-12 * reach), weights, at.norms)
        return _at_anchor(data, weights, anchor)
    anchor = nearest(at, weights)
    frame = _frame_at(data, weights, anchor)
    offset = np.ldexp(at.offset - at.frame.row(anchor), at.frame.unit - frame.unit)
    return evaluate(frame, weights, offset, _near(at, weights, goal))
