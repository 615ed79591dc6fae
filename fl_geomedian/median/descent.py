"""Find the median by direct passes over the points, stopping on the residual."""

import numpy as np

from fl_geomedian.median.anchor import draw_anchor, first_anchor, survey_frame
from fl_geomedian.median.position import Position, evaluate, nearest
from fl_geomedian.median.steps import Directions, line_median, line_minimum, majorised_minimum
from fl_geomedian.updates.frame import Frame
from fl_geomedian.updates.types import Floats
from fl_geomedian.updates.vectors import Vectors
from fl_geomedian.updates.weights import majority_radius

ROUNDING = 1e-14  # a residual that float64 can barely improve on


def descend(
    vectors: Vectors, weights: Floats, tol: float, max_iterations: int, anchor: int | None = None
) -> tuple[Position, int]:
    """Return the best position found and the number of iterations. `weights` sum to one."""
    if anchor is None:
        anchor = first_anchor(vectors, weights)
    at = _at_anchor(survey_frame(vectors, weights, anchor)[0], weights)
    if (middle := line_median(at, weights)) is not None:
        at = _settle(evaluate(at.frame, weights, middle), weights)
        if at.residual <= max(tol, ROUNDING):
            return at, 0
    # Where passes cost next to nothing, go on past `tol`: a flat objective then does no harm.
    goal = min(tol, ROUNDING) if at.frame.matrix is not None else tol
    directions, tried = Directions(), {at.frame.anchor}
    best, idle, iterations = at, 0, 0
    while best.residual > goal and iterations < max_iterations:
        iterations += 1
        step = directions.propose(at)
        trial = evaluate(at.frame, weights, at.offset + step)
        if not trial.residual < 0.7 * best.residual:
            trial = _careful_step(at, trial, weights, step, tried, goal)
        at = _settle(trial, weights)
        idle = 0 if at.residual < 0.7 * best.residual else idle + 1
        if at.residual < best.residual:
            best = at
        if idle > 2 and best.residual < 100 * ROUNDING:
            break
    return best, iterations


def _at_anchor(frame: Frame, weights: Floats) -> Position:
    return evaluate(frame, weights, np.zeros(frame.vectors.d))


def _careful_step(
    at: Position, trial: Position, weights: Floats, step: Floats, tried: set[int], goal: float
) -> Position:
    """Descend for certain, and try the nearest point as the median."""
    if not trial.gradient @ step <= 0 or trial.residual > 0.7 * at.residual:
        trial = _settle(evaluate(at.frame, weights, line_minimum(at, weights, step)), weights)
    if trial.residual <= goal:
        return trial
    if (row := nearest(trial, weights)) not in tried:
        tried.add(row)
        vertex = _settle(evaluate(trial.frame, weights, trial.frame.row(row)), weights)
        if vertex.residual <= max(goal, ROUNDING):
            return vertex
    if trial.residual < 0.7 * at.residual:
        return trial
    return evaluate(trial.frame, weights, majorised_minimum(trial, weights))


def _settle(at: Position, weights: Floats) -> Position:
    """Move the anchor if the offset is too long to resolve the points near the position."""
    reach = float(np.linalg.norm(at.offset))
    if not reach or not (at.weight_here or reach * at.pulls.sum() > 30):
        return at
    vectors = at.frame.vectors
    radius = majority_radius(at.distances, weights)
    if radius < 0.01 * reach:  # the anchor was far from the majority
        anchor = draw_anchor(at.distances <= max(2 * radius, 1e-12 * reach), weights, at.norms)
        return _at_anchor(survey_frame(vectors, weights, anchor)[0], weights)
    anchor = nearest(at, weights)
    frame = survey_frame(vectors, weights, anchor)[0]
    offset = np.ldexp(at.offset - at.frame.row(anchor), at.frame.unit - frame.unit)
    return evaluate(frame, weights, offset)
