"""Adaptive clipping, which shortens the longest steps from the global model."""

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.threat import Threat


def adaptive_clipping(rows: Floats, weights: Floats, threat: Threat) -> tuple[Floats, Floats]:
    """Clip to the (k + 1)-th largest norm, k = floor(2 (f/n)(n - f)) (Allouah et al. 2024)."""
    n = len(weights)
    malicious = threat.among(n)
    norms = np.linalg.norm(rows[:n] - rows[n], axis=1)
    num_clipped = 2 * malicious * (n - malicious) // n
    limit = np.sort(norms)[n - 1 - num_clipped]
    kept = np.where(norms > limit, limit / norms, 1)
    # A clipped point lies between the update and the global model, which is the last column.
    return np.column_stack([np.diag(kept), 1 - kept]), weights
