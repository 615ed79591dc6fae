"""P-EXTRA (Shi, Ling, Wu and Yin, 2015)."""

from collections.abc import Iterator

from fl_geomedian.checks.types import Floats
from fl_geomedian.peers.method import Setup, State
from fl_geomedian.peers.prox import step_toward
from fl_geomedian.peers.reference.observer import observe, step_length


def p_extra(setup: Setup, *, step: float | None = None, average: bool = False) -> Iterator[State]:
    """Take proximal steps, corrected by the difference between mixing by W and by (I + W) / 2."""
    return observe(setup, _iterates(setup, step_length(setup, step, 0.5)), average=average)


def _iterates(setup: Setup, step: float) -> Iterator[Floats]:
    x = setup.starts
    space = setup.space
    # This is the running sum of the method's two-step recurrence.
    correction = 0 * x
    while True:
        disagreement = setup.topology.laplacian @ x
        x = step_toward(x - disagreement - correction, space.points, step * space.weights)
        correction += disagreement / 2
        yield x
