"""Pre-aggregators. Each replaces the points by averages of them, so each is a matrix.

A step gets the current points' coordinates followed by the origin's, and their weights. It returns
a row of coefficients over those for each new point, and the new weights.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.median.span import squared_distances


@dataclass(frozen=True)
class Threat:
    """What the steps are set for."""

    hostile: int
    bucket_size: int
    seed: int

    def among(self, n: int) -> int:
        """The hostile count to use for n points: no defence can assume half or more."""
        return min(self.hostile, (n - 1) // 2)


def nearest_neighbour_mixing(
    rows: Floats, weights: Floats, threat: Threat
) -> tuple[Floats, Floats]:
    """Each point becomes the mean of its n - f nearest, itself included (Allouah et al. 2023)."""
    n = len(weights)
    squares = squared_distances(rows[:n])
    np.fill_diagonal(squares, -1)
    nearest = np.argsort(squares, axis=1, kind="stable")[:, : n - threat.among(n)]
    matrix = np.zeros((n, n + 1))
    np.put_along_axis(matrix, nearest, weights[nearest], axis=1)
    return matrix / matrix.sum(axis=1, keepdims=True), weights


def adaptive_clipping(rows: Floats, weights: Floats, threat: Threat) -> tuple[Floats, Floats]:
    """Clip to the (k + 1)-th largest norm, k = floor(2 (f/n)(n - f)) (Allouah et al. 2024)."""
    n = len(weights)
    hostile, norms = threat.among(n), np.linalg.norm(rows[:n] - rows[n], axis=1)
    limit = np.sort(norms)[n - 1 - 2 * hostile * (n - hostile) // n]
    kept = np.where(norms > limit, limit / norms, 1)
    return np.column_stack([np.diag(kept), 1 - kept]), weights


def bucketing(rows: Floats, weights: Floats, threat: Threat) -> tuple[Floats, Floats]:
    """Shuffle, then average groups (Karimireddy et al. 2022).

    Groups shrink as far as it takes to keep those with a hostile member a minority.
    """
    n = len(weights)
    size = max(min(threat.bucket_size, (n - 1) // max(2 * threat.among(n), 1)), 1)
    order = np.random.default_rng(threat.seed).permutation(n)
    matrix = np.zeros((-(-n // size), n + 1))
    matrix[np.arange(n) // size, order] = weights[order]
    totals = matrix.sum(axis=1)
    return matrix / totals[:, None], totals


STEPS: dict[str, Callable[[Floats, Floats, Threat], tuple[Floats, Floats]]] = {
    "nnm": nearest_neighbour_mixing,
    "arc": adaptive_clipping,
    "bucketing": bucketing,
}
RECOMMENDED = ("arc", "nnm")
