"""The closed-form step on ||x - b||, for many peers at once."""

from typing import Any

import numpy as np

from fl_geomedian.checks.types import Floats


def row_norms(rows: Floats) -> Floats:
    """The length of each row."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)))


def step_toward(origins: Floats, targets: Floats, reach: Any) -> Floats:
    """Minimise reach * ||x - b|| + ||x - a||^2 / 2: go from a toward b, by `reach` at most.

    The paper steps back from b instead, which cancels every digit when b is far.
    """
    moved = targets - origins
    distances = row_norms(moved)
    arrived = distances <= reach
    moved *= (reach / np.where(arrived, np.inf, distances))[:, None]
    moved += origins
    moved[arrived] = targets[arrived]
    return moved


def step_within_ball(origins: Floats, targets: Floats, reach: Any, radius: Any) -> Floats:
    """The paper's three cases: `step_toward`, but never farther than `radius` from b."""
    return step_toward(origins, targets, np.maximum(reach, row_norms(targets - origins) - radius))
