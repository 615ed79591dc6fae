"""Tests for what honest data do not do. They need no count of the hostile points.

In each pair of constants, a point starts to lose weight at the first and has lost all that it can
at the second. The first lies beyond nearly all that honest clients do in the experiments.
"""

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.filter.history import History
from fl_geomedian.defences.filter.view import DECAY, NEGLIGIBLE, Tests, View, ramp
from fl_geomedian.model.weights import coordinate_median

FAR, OPPOSES, STEERS = "lies far from the median", "opposes the others", "steers the model"
_CLIPPED = 2.5  # spreads: no point pulls harder than one this far out
_ABSURD = 10.0, 20.0  # spreads. A newcomer with a class that the model has never seen is nearer
_COPIES = 0.3, 0.15  # spreads apart. Their own noise keeps honest clients farther from each other
# A step along recent progress tells how much that progress has lowered the client's loss. This is
# its gain, in units of the usual gain's size plus its deviation. Honest clients all gain alike.
_LOSING, _WINNING = (-0.5, -1.2), (2.0, 4.0)
_USUAL_GAIN, _MOST_GAIN = 0.6, 8.0  # a newcomer starts with one round of the first
_LEAST_DEVIATION = 0.08  # spreads, or attackers could shrink the unit by all gaining the same
_WAY_BACK = 0.15  # of its weight stays with a client, whose gain could not mend if it had none
_BEHIND = 1.0, 1.5  # deviations behind the usual step


def clipped(view: View) -> Floats:
    """The share of its weight with which a point pulls no harder than one at the limit."""
    return _CLIPPED / np.maximum(view.distances, _CLIPPED)


def near(view: View) -> Floats:
    """Clip the far points, and fade out those that are absurdly far."""
    return clipped(view) * (1 - ramp(view.distances, _ABSURD))


def original(view: View) -> Floats:
    """Near copies of each other share one vote."""
    copies = ramp(view.gaps, _COPIES)
    np.fill_diagonal(copies, 0)
    return np.asarray(view.weights / (view.weights + copies @ view.weights))


def judge_gains(view: View, votes: Floats, past: History) -> tuple[History, Tests]:
    """Take weight from points that keep undoing the model's progress, or own too much of it."""
    if (length := np.linalg.norm(view.progress)) > NEGLIGIBLE:
        direction = view.progress / length
        along = _clipped_along(view, direction) - view.rows[view.n] @ direction
        usual, deviation = _centre_and_deviation(along, votes)
        gains = np.nan_to_num(along / (abs(usual) + max(deviation, _LEAST_DEVIATION)))
        rounds = DECAY * past.rounds + 1
        trend = past.trend + (gains.clip(-_MOST_GAIN, _MOST_GAIN) - past.trend) / rounds
        past = past._replace(trend=trend, rounds=rounds)
    gains = (past.rounds * past.trend + _USUAL_GAIN) / (past.rounds + 1)
    second = np.sort(gains)[-2:][0]  # one client may gain any amount: it may have brought new data
    lost = {OPPOSES: ramp(gains, _LOSING), STEERS: ramp(np.minimum(gains, second), _WINNING)}
    return past, {reason: 1 - (1 - _WAY_BACK) * share for reason, share in lost.items()}


def caught_up(view: View, kept: Floats, median: Floats, mean: Floats) -> Floats:
    """A mean, as if the points that lag along the median's step or recent progress had kept up.

    To first order, only a lag along the honest step raises the loss. The rest of such a point
    stays, and that is where rare data show.
    """
    origin, trail = np.eye(2, len(view.rows), view.n)
    if len(view.rows) == view.n + 1:
        trail = origin
    step = median - origin
    if coordinate_median(np.nan_to_num(view.steps @ (step @ view.rows)), kept) < 0:
        step = -step  # a large minority has dragged the median back, against most points
    for way in (step, origin - trail):
        if (length := np.linalg.norm(direction := way @ view.rows)) > NEGLIGIBLE:
            along = _clipped_along(view, direction / length)
            usual, deviation = _centre_and_deviation(along, kept)
            lags = (usual - along) * ramp((usual - along) / (deviation or np.inf), _BEHIND)
            mean = mean + np.nan_to_num(way / length * (lags @ kept / kept.sum()))
    return mean


def _clipped_along(view: View, direction: Floats) -> Floats:
    return np.asarray(np.nan_to_num(view.rows[: view.n] @ direction * clipped(view)))


def _centre_and_deviation(values: Floats, weights: Floats) -> tuple[float, float]:
    """The median, and the median deviation from it scaled to a standard one."""
    centre = float(coordinate_median(values, weights))
    return centre, 1.4826 * float(coordinate_median(abs(values - centre), weights))
