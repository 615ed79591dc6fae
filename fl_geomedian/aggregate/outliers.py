"""Tell which points lie farther from the median than chance explains."""

import numpy as np

from fl_geomedian.checks.types import Floats

# A far point lies this many typical distances out. A lower value would name more attackers, and
# more honest clients with them.
_FAR = 3.0
_NEGLIGIBLE = 0.05  # Clients that agree to within this fraction of the step are not told apart.


def far_points(distances: Floats, d: int, step_length: float) -> dict[int, float]:
    """By index, the far points' distances over the typical one. Each point has `d` numbers."""
    n = len(distances)
    if n < 3 or not d:
        return {}
    typical = float(np.partition(distances, n // 2)[n // 2])
    # A few short vectors can lie close together by chance: within 1/t of their typical distance
    # about once in t^(d n/2) rounds. The limit leaves one false alarm in some thousands of rounds.
    limit = _FAR * (1 + 2 / d) * 1000 ** (1 / (d * (n // 2)))
    negligible = _NEGLIGIBLE * float(np.nan_to_num(step_length, posinf=0))
    typical = max(typical, negligible, float(np.finfo(float).tiny))
    far = np.flatnonzero(distances > limit * typical)
    return {int(index): float(distances[index]) / typical for index in far}
