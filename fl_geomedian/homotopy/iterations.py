"""The paper's two algorithms, one iteration at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.homotopy.problem import Problem


class Iterate(NamedTuple):
    """The state after one iteration."""

    last: Floats
    average: Floats  # This is the average over the stage so far, weighted by 1 / theta.
    multipliers: Floats
    smoothing: float


def smoothing_iterations(
    problem: Problem, centre: Floats, multipliers: Floats, smoothing: float, printed_step: bool
) -> Iterator[Iterate]:
    """Yield the iterates of Algorithm 1, accelerated gradient ascent on the smoothed dual.

    The iterator never ends. `smooth` describes the arguments.
    """
    # The paper prints the step mu. Its proofs need the inverse of the dual's smoothness.
    step = smoothing if printed_step else smoothing / (problem.curvature or 1)
    adjoint, previous, average = problem.matrix.T, multipliers, np.zeros_like(centre)
    theta, previous_theta, total = 1.0, 1.0, 0.0
    while True:
        ahead = multipliers + theta * (1 / previous_theta - 1) * (multipliers - previous)
        x = problem.prox(centre - adjoint @ ahead / smoothing, smoothing)
        previous, multipliers = multipliers, ahead + step * problem.violation(x)
        total += 1 / theta
        average = average + (x - average) / (theta * total)
        previous_theta, theta = theta, (math.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        yield Iterate(x, average, multipliers, smoothing)


def homotopy_iterations(
    problem: Problem, start: Floats, smoothing: float, lengths: Iterable[int], printed_step: bool
) -> Iterator[Iterate]:
    """Yield the iterates of Algorithm 2, in stages of the given lengths.

    Each stage halves the smoothing, and restarts from the last average and multipliers.
    """
    state = Iterate(start, start, np.zeros_like(problem.violation(start)), smoothing)
    for length in lengths:
        stage = smoothing_iterations(
            problem, state.average, state.multipliers, state.smoothing / 2, printed_step
        )
        for state in itertools.islice(stage, length):
            yield state
