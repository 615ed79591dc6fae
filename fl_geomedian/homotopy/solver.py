"""One call for each of the paper's algorithms."""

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
    """f and ||Ax - b|| at a stage's weighted average."""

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
    """Algorithm 1: minimise f(x) + smoothing/2 ||x - centre||^2 subject to Ax = b and x in X.

    `smoothing` is mu and `centre` is x-tilde. The dual step is mu / sigma_max(A'A), which the
    proofs need, or with `printed_step` mu itself.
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
    """Algorithm 2: minimise f(x) subject to Ax = b and x in X, by stages of `smooth`."""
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
