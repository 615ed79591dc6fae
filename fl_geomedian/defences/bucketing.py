"""Bucketing, which averages random groups of updates to reduce their heterogeneity."""

import math

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.threat import Threat


def bucketing(rows: Floats, weights: Floats, threat: Threat) -> tuple[Floats, Floats]:
    """Shuffle, then average groups (Karimireddy et al. 2022).

    Groups shrink as far as it takes to keep those with a Byzantine member a minority.
    """
    n = len(weights)
    largest_safe_size = (n - 1) // max(2 * threat.among(n), 1)
    size = max(min(threat.bucket_size, largest_safe_size), 1)
    order = np.random.default_rng(threat.seed).permutation(n)
    matrix = np.zeros((math.ceil(n / size), n + 1))
    matrix[np.arange(n) // size, order] = weights[order]
    totals = matrix.sum(axis=1)
    return matrix / totals[:, None], totals
