"""The decentralised subgradient method (Nedic and Ozdaglar, 2009)."""

import itertools
from collections.abc import Iterator

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.peers.method import Setup, State
from fl_geomedian.peers.prox import row_norms
from fl_geomedian.peers.reference.observer import observe, step_length


def dsm(setup: Setup, *, step: float | None = None, average: bool = False) -> Iterator[State]:
    """Average with the neighbours, and move by step / sqrt(t) against the local subgradient."""
    return observe(setup, _iterates(setup, step_length(setup, step, 0.3)), average=average)


def _iterates(setup: Setup, step: float) -> Iterator[Floats]:
    x = setup.starts
    space = setup.space
    for count in itertools.count(1):
        gaps = x - space.points
        distances = row_norms(gaps)
        factors = space.weights / np.where(distances > 0, distances, np.inf)
        x = x - setup.topology.laplacian @ x - step / count**0.5 * factors[:, None] * gaps
        yield x
