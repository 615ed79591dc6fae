"""Adaptive clipping, towards the origin."""

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.threat import Threat


def adaptive_clipping(rows: Floats, weights: Floats, threat: Threat) -> tuple[Floats, Floats]:
    """Clip to the (k + 1)-th largest norm, k = floor(2 (f/n)(n - f)) (Allouah et al. 2024)."""
    n = len(weights)
    hostile, norms = threat.among(n), np.linalg.norm(rows[:n] - rows[n], axis=1)
    limit = np.sort(norms)[n - 1 - 2 * hostile * (n - hostile) // n]
    kept = np.where(norms > limit, limit / norms, 1)
    return np.column_stack([np.diag(kept), 1 - kept]), weights
