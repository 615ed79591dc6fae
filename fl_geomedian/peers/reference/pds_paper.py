"""Homotopy PDS as published, with the schedule of the paper's supplement."""

import itertools
import math
from collections.abc import Iterator

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.homotopy.iterations import homotopy_iterations
from fl_geomedian.homotopy.schedule import stage_count
from fl_geomedian.peers.method import Setup, State
from fl_geomedian.peers.reference.observer import observe
from fl_geomedian.peers.reference.program import ball, consensus_program


def pds_paper(
    setup: Setup, *, radius: float | None = None, accuracy: float = 1e-3, printed_step: bool = False
) -> Iterator[State]:
    """Run PDS from mu_0 = 1 / D^2, where stage k of K takes (D / accuracy^0.8)(k / K) iterations.

    If the run outlasts the K stages, further stages follow the same rule.
    """
    if read_positive(accuracy, "accuracy") > 1:
        raise ValueError(f"accuracy must be at most 1, not {accuracy}")
    diameter, unit = ball(setup, radius)
    growth = diameter / unit / accuracy**0.8 / stage_count(1, accuracy)
    lengths = (min(math.ceil(growth * stage), 2**62) for stage in itertools.count(1))
    program = consensus_program(setup, diameter)
    first = unit / diameter / diameter
    states = homotopy_iterations(program, setup.starts, first, lengths, printed_step)
    return observe(setup, (state.average for state in states), exchanges=2)
