"""Count late points for less, without handing the result to whoever is fastest.

Weights that fall with age would let a fast minority outweigh a slow majority. So the result is
first found with every point at its full weight, and age then moves it only a little.
"""

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.updates.weights import majority_radius

_REACH = 0.25  # spreads. Among honest points, age seldom asks for more


def allow_for_lateness(
    rows: Floats, weights: Floats, result: Floats, ages: Floats, absent: float
) -> Floats:
    """New coefficients for a `result`. `rows` are the points, then the origin, then any others.

    A point's share is divided by the root of one plus its age. The `absent` weight has not arrived
    at all, and may be honest. So the step goes only as far as half of all the weight has gone
    in its direction, with theirs taken as zero.
    """
    n, point = len(weights), result @ rows
    if ages.any() and (own := result[:n].clip(0)).any():
        aged = own / np.sqrt(1 + ages)
        shift = np.pad(aged * (own.sum() / aged.sum()) - own, (0, len(rows) - n))
        spread = majority_radius(np.linalg.norm(rows[:n] - point, axis=1), weights)
        result = result + shift * _share_within(_REACH * spread, shift @ rows)
    if absent:
        origin, step = np.eye(len(rows))[n], result @ rows - rows[n]
        along = np.nan_to_num((rows[:n] - rows[n]) @ (step / np.linalg.norm(step))).clip(0)
        longest = majority_radius(np.append(along, 0), np.append(weights, absent))
        result = origin + (result - origin) * _share_within(longest, step)
    return result


def _share_within(radius: float, vector: Floats) -> float:
    length = float(np.linalg.norm(vector))
    return radius / length if length > radius else 1.0
