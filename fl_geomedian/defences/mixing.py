"""Nearest-neighbour mixing, which draws the honest updates together."""

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.threat import Threat
from fl_geomedian.median.span import squared_distances


def nearest_neighbour_mixing(
    rows: Floats, weights: Floats, threat: Threat
) -> tuple[Floats, Floats]:
    """Each point becomes the mean of its n - f nearest, itself included (Allouah et al. 2023)."""
    n = len(weights)
    squares = squared_distances(rows[:n])
    np.fill_diagonal(squares, -1)  # A point comes before any exact copy of it.
    nearest = np.argsort(squares, axis=1, kind="stable")[:, : n - threat.among(n)]
    matrix = np.zeros((n, n + 1))
    np.put_along_axis(matrix, nearest, weights[nearest], axis=1)
    return matrix / matrix.sum(axis=1, keepdims=True), weights
