"""Proximal Jacobian ADMM (Deng, Lai, Peng and Yin, 2017), in its prox-linear form."""

from collections.abc import Iterator

from fl_geomedian.checks.types import Floats
from fl_geomedian.peers.method import Setup, State
from fl_geomedian.peers.prox import step_toward
from fl_geomedian.peers.reference.observer import observe, step_length
from fl_geomedian.peers.reference.program import consensus_program


def admm(setup: Setup, *, step: float | None = None, average: bool = False) -> Iterator[State]:
    """Run ADMM with the penalty 1 / step, and a proximal weight of 2 sigma_max(A) times that."""
    iterates = _iterates(setup, step_length(setup, step, 0.3))
    return observe(setup, iterates, exchanges=2, average=average)


def _iterates(setup: Setup, step: float) -> Iterator[Floats]:
    x = setup.starts
    space = setup.space
    laplacian = setup.topology.laplacian
    curvature = consensus_program(setup).curvature
    # The weight is never lower than convergence requires.
    weight = max(2 * curvature**0.5, curvature) or 1.0
    multipliers = 0 * x
    while True:
        violation = laplacian @ x
        multipliers += violation
        gradient = laplacian @ (multipliers + violation)
        x = step_toward(x - gradient / weight, space.points, step * space.weights / weight)
        yield x
