"""Tell which points lie farther from the median than chance explains."""

from collections.abc import Callable

import numpy as np

from fl_geomedian.checks.types import Floats

_FAR = 3.0  # usual distances. Lower would name more attackers, and more honest clients with them
_SLIGHT = 0.05  # of the step: clients that agree more closely than this are not told apart


def far_points(distances: Floats, d: int, step_length: Callable[[], float]) -> dict[int, float]:
    """By index, the far points' distances over the usual one. The points have `d` numbers each."""
    n = len(distances)
    if n < 3 or not d:
        return {}
    usual = float(np.partition(distances, n // 2)[n // 2])
    # Few short vectors can lie close together by chance: within 1/t of their usual distance about
    # once in t^(d n/2) rounds. The limit leaves one false alarm in some thousands of rounds.
    limit = _FAR * (1 + 2 / d) * 1000 ** (1 / (d * (n // 2)))
    if not (distances > limit * usual).any():
        return {}
    usual = max(usual, _SLIGHT * step_length(), float(np.finfo(float).tiny))
    return {int(k): float(distances[k]) / usual for k in np.flatnonzero(distances > limit * usual)}
