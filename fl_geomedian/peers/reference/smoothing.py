"""Smoothing with a fixed mu (Necoara and Suykens, 2008): the paper's Algorithm 1 alone."""

from collections.abc import Iterator

from fl_geomedian.homotopy.iterations import smoothing_iterations
from fl_geomedian.peers.method import Setup, State
from fl_geomedian.peers.reference.observer import observe, step_length
from fl_geomedian.peers.reference.program import ball, consensus_program


def smoothing(
    setup: Setup,
    *,
    step: float | None = None,
    average: bool = False,
    radius: float | None = None,
    printed_step: bool = False,
) -> Iterator[State]:
    """Run Algorithm 1 with mu = 1 / step. Its bias toward the start is about spread / step."""
    program = consensus_program(setup, ball(setup, radius)[0])
    centre = setup.starts
    mu = 1 / step_length(setup, step, 3000)
    states = smoothing_iterations(program, centre, 0 * centre, mu, printed_step)
    return observe(setup, (state.last for state in states), exchanges=2, average=average)
