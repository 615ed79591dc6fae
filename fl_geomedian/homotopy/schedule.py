"""The stages of Algorithm 2, and the rule that Theorem 3.2 gives for them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fl_geomedian.checks.arguments import read_count, read_positive
from fl_geomedian.homotopy.problem import Problem


@dataclass(frozen=True)
class Schedule:
    """Stage k, from 1, runs `iterations[k - 1]` iterations at `smoothing / 2**k`.

    `smoothing` is the paper's mu_0, which it sets to eps_0 / D^2.
    """

    smoothing: float
    iterations: Sequence[int]

    def __post_init__(self) -> None:
        read_positive(self.smoothing, "smoothing")
        if not len(self.iterations):
            raise ValueError("a schedule needs at least one stage")
        for count in self.iterations:
            read_count(count, "each stage's iterations", 1)


def stage_count(first_accuracy: float, accuracy: float) -> int:
    """Return the number of stages, the paper's K, when each one halves the accuracy."""
    return math.ceil(math.log2(first_accuracy / accuracy)) + 1


def theorem_schedule(
    problem: Problem,
    *,
    accuracy: float,
    diameter: float,
    objective_bound: float,
    error_constant: float,
    error_exponent: float = 0.5,
) -> Schedule:
    """Return the schedule with which Theorem 3.2 reaches O(accuracy) in objective and violation.

    Parameters
    ----------
    problem
        The program to solve.
    accuracy
        The target accuracy eps, which is at most min(2M, 1).
    diameter
        The diameter D of the set X.
    objective_bound
        The largest absolute value M of f on X.
    error_constant, error_exponent
        C and beta in the dual's local error bound, dist(lambda, optimal) <= C (F - F*)^beta, which
        must hold wherever F - F* <= 2 eps.

    Returns
    -------
    A schedule for `homotopy`, whose stages all have the same length.

    Examples
    --------
    >>> import numpy as np
    >>> def prox(point, smoothing):
    ...     return (point - 1 / smoothing).clip(0, 1)
    >>> problem = Problem(objective=np.sum, prox=prox, matrix=np.eye(1))
    >>> bounds = {"diameter": 1, "objective_bound": 1, "error_constant": 1}
    >>> len(theorem_schedule(problem, accuracy=0.25, **bounds).iterations)
    4
    """
    objective_range = 2 * read_positive(objective_bound, "objective_bound")
    if read_positive(accuracy, "accuracy") > min(objective_range, 1):
        raise ValueError("accuracy must be at most 1, and at most twice objective_bound")
    if read_positive(error_exponent, "error_exponent") > 1:
        raise ValueError("error_exponent must be at most 1")
    length = 2 * read_positive(diameter, "diameter") * math.sqrt(problem.curvature)
    length *= read_positive(error_constant, "error_constant") * objective_range ** (
        error_exponent / 2
    )
    iterations = max(math.ceil(length / accuracy ** (2 / (2 + error_exponent))), 1)
    first_accuracy = max(objective_range, 1)
    stages = stage_count(first_accuracy, accuracy)
    return Schedule(first_accuracy / diameter**2, (iterations,) * stages)
