"""Section 4 of the paper: the median as a program with the constraint (I - W) x = 0."""

import math

import numpy as np

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.homotopy import Problem
from fl_geomedian.peers.method import Setup
from fl_geomedian.peers.prox import row_norms, step_within_ball


def consensus_program(setup: Setup, radius: float = math.inf) -> Problem:
    """Minimise the sum of w_i ||x_i - b_i||, with each x_i within `radius` of its b_i."""
    points, weights = setup.space.points, setup.space.weights
    # A peer with zero weight has no vector to stay near.
    radii = np.where(weights > 0, radius, math.inf)
    return Problem(
        objective=lambda x: float(weights @ row_norms(x - points)),
        prox=lambda a, smoothing: step_within_ball(a, points, weights / smoothing, radii),
        matrix=setup.topology.laplacian,
    )


def ball(setup: Setup, radius: float | None) -> tuple[float, float]:
    """Return the paper's D in the run's coordinates, and the length that it treats as one.

    The paper's formulas depend on the unit of the data. A caller's `radius` is used as given. The
    default bounds the diameter of the points, and counts as 100, as in the paper's main experiment.
    """
    if radius is not None:
        return setup.length(read_positive(radius, "radius")), setup.length(1)
    distances = row_norms(setup.space.points - setup.median)[setup.space.weights > 0]
    diameter = 2 * float(distances.max()) or 1.0
    return diameter, diameter / 100
