"""The moves that the descent chooses from. None looks at the objective: one far point owns it."""

from collections import deque
from functools import cache

import numpy as np

from fl_geomedian.backends.frame import COINCIDENT
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import central_row, draw_rows
from fl_geomedian.median.position import Position, nearest
from fl_geomedian.model.weights import majority_radius, middle_indices

_NEWTON_DIMENSIONS = 512  # beyond these, a Hessian costs more than the steps that it saves
_DRAWN = 63  # rows that stand for a group: more would find a more central one
_DRAWN_NUMBERS = 1 << 19  # the most that is copied for that; longer rows go without
_BLOCK = 1 << 14  # points at a time in a line search: more would leave the cache


class Directions:
    """Newton's step where the Hessian is cheap, else L-BFGS on top of Weiszfeld's step."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=4)
        self._last: Position | None = None

    def propose(self, at: Position, weights: Floats) -> Floats:
        """A step of descent from `at`."""
        self._remember(at)
        stiffness = at.stiffness
        rows = at.frame.matrix
        if at.weight_here:
            return np.asarray(-at.gradient / stiffness)
        if rows is None or rows.shape[1] > _NEWTON_DIMENSIONS:
            return self._quasi_newton(at.gradient, stiffness)
        units = rows - at.frame.closeness[:, None] * at.offset
        sizes = np.sqrt(at.pulls(weights) / stiffness) / np.maximum(at.norms, COINCIDENT)
        units *= sizes[:, None]
        hessian = (1 + 1e-14) * np.eye(rows.shape[1]) - units.T @ units
        return np.asarray(np.linalg.solve(hessian, -at.gradient / stiffness))

    def _remember(self, at: Position) -> None:
        last, self._last = self._last, at
        if last is None or last.frame is not at.frame or last.weight_here or at.weight_here:
            return
        step, change = at.offset - last.offset, at.gradient - last.gradient
        if (curvature := float(step @ change)) > 1e-250:
            self._pairs.append((step, change, curvature))

    def _quasi_newton(self, gradient: Floats, stiffness: float) -> Floats:
        direction, parts = -gradient, []
        for step, change, curvature in reversed(self._pairs):
            parts.append(step @ direction / curvature)
            direction -= parts[-1] * change
        direction /= stiffness
        for step, change, curvature in self._pairs:
            direction += (parts.pop() - change @ direction / curvature) * step
        return direction


def line_minimum(at: Position, weights: Floats, step: Floats) -> Floats:
    """The best position on the ray along `step`, found from the root of the slope."""
    from scipy.optimize import brentq  # slow to import, and most solves never get here

    length = float(np.linalg.norm(step))
    if not 0 < length < np.inf:
        return at.offset
    direction = step / length
    along = at.frame.project(direction) / at.frame.closeness - at.offset @ direction
    across = np.maximum((at.distances - along) * (at.distances + along), 0) + COINCIDENT**2

    @cache
    def slope(t: float) -> float:
        total = 0.0
        for start in range(0, len(weights), _BLOCK):
            part = slice(start, start + _BLOCK)
            gaps = t - along[part]
            total += float(weights[part] @ (gaps / np.sqrt(gaps * gaps + across[part])))
        return total

    low = high = min(length, 1e100)
    while slope(high) < 0 and high < 1e130:
        low, high = high, 16 * high
    while slope(low) > 0 and low > 1e-90:
        low, high = low / 16, low
    if not slope(low) < 0 < slope(high):
        return at.offset + low * direction
    root = brentq(slope, low, high, xtol=1e-300, rtol=1e-15, disp=False)
    return np.asarray(at.offset + root * direction)


def majorised_minimum(at: Position, weights: Floats) -> Floats:
    """Weiszfeld's step with the nearest point kept exact: it descends, and can land there."""
    if at.weight_here:
        return np.asarray(at.offset - at.gradient / at.stiffness)
    row = nearest(at, weights)
    point = at.frame.row(row)
    # Points at exactly its distance are nearly always its copies. If not, the step is only worse.
    copies = at.distances == at.distances[row]
    pulls = at.pulls(weights)
    stiffness, weight = pulls[~copies].sum(), weights[copies].sum()
    if not stiffness:
        return np.asarray(at.offset - at.gradient / at.stiffness)
    rest = at.gradient - pulls[copies].sum() * (at.offset - point)
    gap = at.offset - point - rest / stiffness
    keep = max(0.0, 1 - weight / stiffness / np.linalg.norm(gap))
    return np.asarray(point + keep * gap)


def group_centre(at: Position, weights: Floats) -> int:
    """A central point of the group that pulls hardest here, or else just the nearest point."""
    data = at.frame.data
    if at.frame.matrix is not None or not at.stiffness or data.d * _DRAWN > _DRAWN_NUMBERS:
        return nearest(at, weights)
    rows = draw_rows(at.pulls(weights), at.offset, _DRAWN)
    return int(rows[central_row(data.take(rows).sample(data.d), np.ones(_DRAWN))])


def line_median(at: Position, weights: Floats) -> Floats | None:
    """If the points lie on one line, its median: the midpoint where a segment minimises.

    `at` is the anchor's position.
    """
    frame = at.frame
    step = len(weights) // 4096 + 1  # any point at a typical distance will do
    some = slice(None, None, step if weights[::step].any() else 1)
    radius = majority_radius(at.distances[some], weights[some])
    radius = radius or majority_radius(at.distances, weights)
    if not radius:
        return None
    far = int(np.argmax(at.distances == radius))
    direction = frame.row(far) / radius
    if abs(direction @ at.gradient) < (1 - 1e-3) * np.linalg.norm(at.gradient) - 1e-5:
        return None  # on a line the gradient lies along it, so this spares most data a pass
    along = frame.project(direction) / frame.closeness
    if (abs(along) < at.distances * (1 - 1e-10))[weights > 0].any():
        return None
    low, high = middle_indices(along, weights)
    return 0.5 * frame.row(low) + 0.5 * frame.row(high)
