"""The proximal operator of ||x - b||, in closed form and for many peers at once."""

from typing import Any

import numpy as np

from fl_geomedian.checks.types import Floats


def row_norms(rows: Floats) -> Floats:
    """Return the Euclidean norm of each row."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)))


def step_toward(origins: Floats, targets: Floats, reach: Any) -> Floats:
    """Minimise reach * ||x - b|| + ||x - a||^2 / 2, by moving from a toward b by at most `reach`.

    The rows of `origins` are a, and those of `targets` are b. The paper steps back from b instead,
    which loses all precision when b is far away.
    """
    moved = targets - origins
    distances = row_norms(moved)
    arrived = distances <= reach
    moved *= (reach / np.where(arrived, np.inf, distances))[:, None]
    moved += origins
    moved[arrived] = targets[arrived]
    return moved


def step_within_ball(origins: Floats, targets: Floats, reach: Any, radius: Any) -> Floats:
    """Apply `step_toward`, but end within `radius` of b. This covers the paper's three cases."""
    return step_toward(origins, targets, np.maximum(reach, row_norms(targets - origins) - radius))
