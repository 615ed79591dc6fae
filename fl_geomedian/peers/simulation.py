"""The default method with all peers in one process."""

import itertools
from collections.abc import Iterator

import numpy as np

from fl_geomedian.peers.control import CENSUS, REPORT, Control
from fl_geomedian.peers.method import Setup, State
from fl_geomedian.peers.pds import Pds
from fl_geomedian.peers.prox import row_norms


def pds(setup: Setup) -> Iterator[State]:
    """Run `Pds`, with each report reaching the control a stage after it is made."""
    if setup.own_start:
        raise ValueError("pds needs a start that all peers know, so that no attacker sets one")
    topology, space = setup.topology, setup.space
    reaches = row_norms(space.points - space.start)
    control = Control(topology, space.weights, reaches, space.magnitude(), setup.tol)
    unit, n = control.unit, topology.n
    deliveries = n * (n - 1)  # each peer's scalars reach each other peer once, by shortest paths
    scalars = CENSUS * deliveries
    yield State(setup.starts, control.converged, control.finished, scalars)
    peers = Pds(control, np.arange(n), space.points / unit, space.start / unit)
    reports = None
    for exchange in itertools.count(1):
        # Differences first: the rows of I - W sum to zero only to rounding.
        peers.receive(topology.laplacian @ (peers.estimates - peers.estimates[0]))
        if exchange % control.stage_length == 0:
            if reports is not None:
                control.renew(reports)
                scalars += REPORT * deliveries
            reports = peers.report()
        yield State(peers.estimates * unit, control.converged, control.finished, scalars)
