"""Proximal Jacobian ADMM (Deng, Lai, Peng and Yin, 2017), in its prox-linear form."""

from collections.abc import Iterator

from fl_geomedian.checks.types import Floats
from fl_geomedian.peers.method import Setup, State
from fl_geomedian.peers.prox import step_toward
from fl_geomedian.peers.reference.observer import observe, step_length
from fl_geomedian.peers.reference.program import consensus_program


def admm(setup: Setup, *, step: float | None = None, average: bool = False) -> Iterator[State]:
    """The penalty is 1 / step, and the proximal weight 2 sigma_max(A) times that."""
    iterates = _iterates(setup, step_length(setup, step, 0.3))
    return observe(setup, iterates, exchanges=2, average=average)


def _iterates(setup: Setup, step: float) -> Iterator[Floats]:
    x, space, laplacian = setup.starts, setup.space, setup.topology.laplacian
    curvature = consensus_program(setup).curvature
    weight = max(2 * curvature**0.5, curvature) or 1.0  # never below what convergence needs
    multipliers = 0 * x
    while True:
        violation = laplacian @ x
        multipliers += violation
        pull = laplacian @ (multipliers + violation)
        x = step_toward(x - pull / weight, space.points, step * space.weights / weight)
        yield x
