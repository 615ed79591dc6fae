"""The median behind defences, in the same two passes as the plain one."""

import numpy as np

from fl_geomedian.central.settings import Settings
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.steps import apply_steps
from fl_geomedian.median.descent import direct_median
from fl_geomedian.median.embedding import embed
from fl_geomedian.median.estimate import Estimate
from fl_geomedian.passes.interface import Passes
from fl_geomedian.updates.weights import shares

MOST_POINTS = 5000  # the steps hold several n by n matrices, of 200 MB each at this size


def solve_defended(data: Passes, weights: Floats, settings: Settings) -> Estimate:
    """`data` may hold one more row than `weights`: the origin, which clipping needs."""
    n = len(weights)
    if n > MOST_POINTS:
        raise ValueError(f"pre-aggregators take at most {MOST_POINTS} points, not {n}")
    span = embed(data, np.append(weights, np.zeros(data.n - n)), settings.tol)
    mixtures, votes = apply_steps(span, weights, settings.steps, settings.threat)
    mixed = data.over(span.positions(mixtures))
    small = direct_median(mixed, votes, settings.tol, settings.max_iterations)
    coefficients = small.coefficients @ mixtures
    point, distances = span.combine(coefficients)
    own = coefficients[:n] if coefficients[:n].any() else weights  # all clipped to the origin
    return Estimate(point, shares(own), distances[:n], small.residual, small.iterations)
