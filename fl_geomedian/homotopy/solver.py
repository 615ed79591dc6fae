"""The public functions that run the paper's two algorithms."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fl_geomedian.checks.arguments import read_count, read_positive
from fl_geomedian.checks.types import Floats
from fl_geomedian.homotopy.iterations import Iterate, homotopy_iterations, smoothing_iterations
from fl_geomedian.homotopy.problem import Problem
from fl_geomedian.homotopy.schedule import Schedule


@dataclass(frozen=True)
class Stage:
    """The objective f and the violation ||Ax - b|| at the weighted average of one stage."""

    smoothing: float
    iterations: int
    objective: float
    violation: float


@dataclass(frozen=True, eq=False)
class Solution:
    """The last stage's average and multipliers (lambda), and a report on every stage."""

    x: Floats
    multipliers: Floats
    stages: tuple[Stage, ...]


def smooth(
    problem: Problem,
    centre: Any,
    *,
    smoothing: float,
    iterations: int,
    multipliers: Any = None,
    printed_step: bool = False,
) -> Solution:
    """Minimise f(x) + smoothing/2 ||x - centre||^2 subject to Ax = b and x in X (Algorithm 1).

    Parameters
    ----------
    problem
        The program to solve.
    centre, smoothing
        The centre and the strength of the smoothing term, which the paper calls x-tilde and mu.
    iterations
        The number of iterations to run.
    multipliers
        The first Lagrange multipliers, which are zero by default.
    printed_step
        Whether to use the dual step mu, as the paper prints it. The default is mu / sigma_max(A'A),
        which its proofs need.

    Returns
    -------
    The weighted average of the iterates, the last multipliers, and a report on the one stage.

    Examples
    --------
    >>> def prox(point, smoothing):
    ...     return (point - 1 / smoothing).clip(0, 1)
    >>> problem = Problem(objective=np.sum, prox=prox, matrix=np.eye(1), target=0.5)
    >>> smooth(problem, [0.0], smoothing=1.0, iterations=200).x.round(2)
    array([0.5])
    """
    centre = _read_point(problem, centre, "centre")
    first = np.zeros_like(problem.violation(centre))
    if multipliers is not None:
        if np.shape(multipliers) != first.shape:
            raise ValueError(f"multipliers has shape {np.shape(multipliers)}, not {first.shape}")
        first += multipliers
    smoothing = read_positive(smoothing, "smoothing")
    steps = smoothing_iterations(problem, centre, first, smoothing, printed_step)
    return _run(problem, steps, [read_count(iterations, "iterations", 1)])


def homotopy(
    problem: Problem, start: Any, schedule: Schedule, *, printed_step: bool = False
) -> Solution:
    """Minimise f(x) subject to Ax = b and x in X, by stages of `smooth` (Algorithm 2).

    Parameters
    ----------
    problem
        The program to solve.
    start
        The centre of the first stage.
    schedule
        The first smoothing and the length of each stage. See `theorem_schedule`.
    printed_step
        Whether to use the dual step as the paper prints it. See `smooth`.

    Returns
    -------
    The last stage's weighted average and multipliers, and a report on every stage.

    Examples
    --------
    >>> def prox(point, smoothing):
    ...     return (point - 1 / smoothing).clip(0, 1)
    >>> problem = Problem(objective=np.sum, prox=prox, matrix=np.eye(1), target=0.5)
    >>> homotopy(problem, [0.0], Schedule(1.0, [100, 100])).x.round(2)
    array([0.5])
    """
    start = _read_point(problem, start, "start")
    lengths = schedule.iterations
    steps = homotopy_iterations(problem, start, schedule.smoothing, lengths, printed_step)
    return _run(problem, steps, lengths)


def _read_point(problem: Problem, value: Any, name: str) -> Floats:
    point = np.array(value, np.float64)
    if point.shape[:1] != problem.matrix.shape[1:] or not np.isfinite(point).all():
        raise ValueError(f"{name} must be finite, with a row for each column of the matrix")
    return point


def _run(problem: Problem, steps: Iterator[Iterate], lengths: Iterable[int]) -> Solution:
    stages = []
    for length in lengths:
        for _ in range(length):
            state = next(steps)
        objective = float(problem.objective(state.average))
        violation = float(np.linalg.norm(problem.violation(state.average)))
        stages.append(Stage(state.smoothing, length, objective, violation))
    return Solution(state.average, state.multipliers, tuple(stages))
