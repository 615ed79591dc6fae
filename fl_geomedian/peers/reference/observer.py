"""Evaluate a method that has no stopping rule of its own, by comparing it with the true median."""

from collections.abc import Iterable, Iterator

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.checks.types import Floats
from fl_geomedian.peers.method import Setup, State
from fl_geomedian.peers.prox import row_norms


def observe(
    setup: Setup, iterates: Iterable[Floats], *, exchanges: int = 1, average: bool = False
) -> Iterator[State]:
    """Yield one state per exchange, for a method whose iterations take `exchanges` each."""

    def judged(estimates: Floats) -> State:
        close = bool(row_norms(estimates - setup.median).max() <= setup.tol * setup.spread)
        return State(estimates, close, close and setup.tol > 0)

    state = judged(setup.starts)
    for count, iterate in enumerate(iterates, 1):
        yield from [state] * exchanges
        if average and count > 1:
            state = judged(state.estimates + (iterate - state.estimates) / count)
        else:
            state = judged(iterate)


def step_length(setup: Setup, step: float | None, spreads: float) -> float:
    """Return `step` in the run's coordinates, or by default `spreads` times the spread."""
    return spreads * setup.spread if step is None else setup.length(read_positive(step, "step"))
