"""The steps that the descent chooses from.

No step compares objective values, because one distant outlier dominates the sum and rounding hides
all progress.
"""

from collections import deque
from functools import cache

import numpy as np

from fl_geomedian.backends.frame import COINCIDENT
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import central_row, draw_rows
from fl_geomedian.median.position import Position, nearest
from fl_geomedian.model.weights import majority_radius, middle_indices

_NEWTON_DIMENSIONS = 512  # In more dimensions, a Hessian costs more than the steps that it saves.
_DRAWN = 63  # This many rows represent a group. More would give a more central one.
# At most this many numbers are copied for that. With longer rows, the nearest point is used.
_DRAWN_NUMBERS = 1 << 19
_BLOCK = 1 << 14  # A line search handles this many points at a time, which fit in the cache.


class Directions:
    """Proposes Newton's step where the Hessian is cheap, and otherwise an L-BFGS step.

    L-BFGS starts from the scaling of Weiszfeld's step.
    """

    def __init__(self) -> None:
        self._pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=4)
        self._last: Position | None = None

    def propose(self, current: Position, weights: Floats) -> Floats:
        """Return a descent step from the position `current`."""
        self._remember(current)
        weiszfeld_sum = current.weiszfeld_sum
        rows = current.frame.matrix
        if current.weight_here:
            return np.asarray(-current.gradient / weiszfeld_sum)
        if rows is None or rows.shape[1] > _NEWTON_DIMENSIONS:
            return self._quasi_newton(current.gradient, weiszfeld_sum)
        units = rows - current.frame.closeness[:, None] * current.offset
        sizes = np.sqrt(current.weiszfeld_weights(weights) / weiszfeld_sum) / np.maximum(
            current.norms, COINCIDENT
        )
        units *= sizes[:, None]
        hessian = (1 + 1e-14) * np.eye(rows.shape[1]) - units.T @ units
        return np.asarray(np.linalg.solve(hessian, -current.gradient / weiszfeld_sum))

    def _remember(self, current: Position) -> None:
        """Keep the latest changes of position and gradient for L-BFGS."""
        last, self._last = self._last, current
        if (
            last is None
            or last.frame is not current.frame
            or last.weight_here
            or current.weight_here
        ):
            return
        step, change = current.offset - last.offset, current.gradient - last.gradient
        curvature = float(step @ change)
        if curvature > 1e-250:
            self._pairs.append((step, change, curvature))

    def _quasi_newton(self, gradient: Floats, weiszfeld_sum: float) -> Floats:
        """Return the L-BFGS step, by the two-loop recursion."""
        direction, parts = -gradient, []
        for step, change, curvature in reversed(self._pairs):
            parts.append(step @ direction / curvature)
            direction -= parts[-1] * change
        direction /= weiszfeld_sum
        for step, change, curvature in self._pairs:
            direction += (parts.pop() - change @ direction / curvature) * step
        return direction


def line_minimum(current: Position, weights: Floats, step: Floats) -> Floats:
    """Return the best position on the ray along `step`, where the objective's slope is zero."""
    from scipy.optimize import brentq  # SciPy is slow to import, and most calls never get here.

    length = float(np.linalg.norm(step))
    if not 0 < length < np.inf:
        return current.offset
    direction = step / length
    along = current.frame.project(direction) / current.frame.closeness - current.offset @ direction
    across = (
        np.maximum((current.distances - along) * (current.distances + along), 0) + COINCIDENT**2
    )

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
        return current.offset + low * direction
    root = brentq(slope, low, high, xtol=1e-300, rtol=1e-15, disp=False)
    return np.asarray(current.offset + root * direction)


def majorised_minimum(current: Position, weights: Floats) -> Floats:
    """Take Weiszfeld's step, but with the distance to the nearest point kept exact.

    This step always descends, and unlike Weiszfeld's own it can land on that point.
    """
    if current.weight_here:
        return np.asarray(current.offset - current.gradient / current.weiszfeld_sum)
    row = nearest(current, weights)
    point = current.frame.row(row)
    # Points at exactly its distance are nearly always its copies. If not, the step is only worse.
    copies = current.distances == current.distances[row]
    weiszfeld_weights = current.weiszfeld_weights(weights)
    weiszfeld_sum, weight = weiszfeld_weights[~copies].sum(), weights[copies].sum()
    if not weiszfeld_sum:
        return np.asarray(current.offset - current.gradient / current.weiszfeld_sum)
    rest = current.gradient - weiszfeld_weights[copies].sum() * (current.offset - point)
    gap = current.offset - point - rest / weiszfeld_sum
    keep = max(0.0, 1 - weight / weiszfeld_sum / np.linalg.norm(gap))
    return np.asarray(point + keep * gap)


def group_centre(current: Position, weights: Floats) -> int:
    """Return a central point of the group with the largest Weiszfeld weights.

    For small problems and for very long rows, the nearest point is returned instead.
    """
    data = current.frame.data
    if (
        current.frame.matrix is not None
        or not current.weiszfeld_sum
        or data.d * _DRAWN > _DRAWN_NUMBERS
    ):
        return nearest(current, weights)
    rows = draw_rows(current.weiszfeld_weights(weights), current.offset, _DRAWN)
    return int(rows[central_row(data.take(rows).sample(data.d), np.ones(_DRAWN))])


def line_median(current: Position, weights: Floats) -> Floats | None:
    """Return the median if all points lie on one line, and otherwise None.

    Where a whole segment minimises, the result is its midpoint. `current` is the anchor's position.
    """
    frame = current.frame
    step = len(weights) // 4096 + 1  # Any point at a typical distance will do.
    sampled = slice(None, None, step if weights[::step].any() else 1)
    radius = majority_radius(current.distances[sampled], weights[sampled])
    radius = radius or majority_radius(current.distances, weights)
    if not radius:
        return None
    far = int(np.argmax(current.distances == radius))
    direction = frame.row(far) / radius
    if abs(direction @ current.gradient) < (1 - 1e-3) * np.linalg.norm(current.gradient) - 1e-5:
        # For points on a line the gradient lies along it, so this test spares most data a pass.
        return None
    along = frame.project(direction) / frame.closeness
    if (abs(along) < current.distances * (1 - 1e-10))[weights > 0].any():
        return None
    low, high = middle_indices(along, weights)
    return 0.5 * frame.row(low) + 0.5 * frame.row(high)
