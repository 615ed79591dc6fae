"""The spectral filter: a mean of the points that pass its tests, kept near their median.

Its three modes are made of the same steps:

- mild: only the tests in `limits.py`, which honest points pass;
- told how many points are hostile: the stricter tests in `suspicions.py`;
- validated: both, with just under half taken for hostile, and then the appeals in `appeals.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fl_geomedian.checks.types import Floats, Mask
from fl_geomedian.defences.filter import limits
from fl_geomedian.defences.filter.appeals import Loss, hear_appeals
from fl_geomedian.defences.filter.history import History
from fl_geomedian.defences.filter.suspicions import suspect
from fl_geomedian.defences.filter.view import Tests, View
from fl_geomedian.defences.geometry import APART_FROM_EQUALS
from fl_geomedian.model.weights import majority_radius

_COPIES = "is a near copy of another"
# Spreads. An honest mean lies about this near to the median. So the more the attackers pull on
# what the mild tests have let through, the less is left of the mean.
_MILD_REACH = 0.15


@dataclass(frozen=True)
class Verdict:
    """The result as coefficients of the rows, and what each test left of each point's weight."""

    coefficients: Floats
    tests: Tests
    history: History

    @property
    def kept(self) -> Floats:
        """From 0 to 1."""
        return _product(self.tests)

    def reason(self, point: int) -> str:
        """Why a point lost weight, the weightiest cause first."""
        causes = sorted(self.tests, key=lambda cause: self.tests[cause][point])
        return " and ".join(cause for cause in causes if self.tests[cause][point] < 1)


def spectral_filter(
    rows: Floats,
    weights: Floats,
    median: Floats,
    past: History,
    *,
    hostile: int | None,
    trusted: Mask,
    loss: Loss | None,
    median_under: Callable[[Floats], Floats],
) -> Verdict:
    """Filter points with positive weights. The result lies within one spread of their median.

    `rows` are their coordinates followed by the origin's and, if the run has a past, by those of an
    average of earlier origins. `median` holds the median's coefficients of the points, and
    `median_under` gives them for other weights. If `hostile` is given, it is under half.
    """
    n = len(weights)
    rows, anchor = rows - median @ rows[:n], np.pad(median, (0, len(rows) - n))
    distances = np.linalg.norm(rows[:n], axis=1)
    spread = majority_radius(distances, weights)
    if not spread > 0:  # most of the weight lies on the median
        return Verdict(anchor, {APART_FROM_EQUALS: 1.0 * (distances == 0)}, past)
    view = View(np.nan_to_num(rows / spread), weights, trusted)
    if loss:
        past, tests = _validated(view, (n - 1) // 2 if hostile is None else hostile, past, loss)
    else:
        past, tests = _mild(view, past) if hostile is None else suspect(view, hostile, past)
    tests = {reason: np.where(trusted, 1, left) for reason, left in tests.items()}
    tests[limits.FAR] = np.where(trusted, limits.clipped(view), tests[limits.FAR])
    if not (kept := weights * _product(tests)).any():
        return Verdict(anchor, tests, past)
    result = view.mean(kept)
    if hostile is None and not loss:
        centre = anchor if np.array_equal(kept, weights) else view.mean(median_under(kept))
        result = view.within(_MILD_REACH, centre, result)
    if hostile is None or loss:
        result = limits.caught_up(view, kept, anchor, result)
    return Verdict(view.within(1, anchor, result), tests, past)


def _mild(view: View, past: History) -> tuple[History, Tests]:
    own = limits.original(view)
    past, tests = limits.judge_gains(view, view.weights * own, past)
    return past, {limits.FAR: limits.near(view), _COPIES: own} | tests


def _validated(view: View, hostile: int, past: History, loss: Loss) -> tuple[History, Tests]:
    """A point that wins its appeal is still held to the limits."""
    final = {limits.FAR: limits.near(view), _COPIES: limits.original(view)}
    past, doubts = suspect(view, hostile, past)
    farther = np.nan_to_num(doubts.pop(limits.FAR) / final[limits.FAR], nan=1).clip(max=1)
    doubts["lies apart"] = farther
    trust = np.where(view.trusted, 1, _product(doubts))
    past, granted = hear_appeals(view, view.weights * _product(final), trust, past, loss)
    return past, final | {cause: np.where(granted < 1, left, 1) for cause, left in doubts.items()}


def _product(tests: Tests) -> Floats:
    return np.asarray(np.prod(list(tests.values()), axis=0))
