"""The default method with all peers in one process."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.peers.control import CENSUS, REPORT, Control
from fl_geomedian.peers.method import Setup, State
from fl_geomedian.peers.pds import make_pds
from fl_geomedian.peers.prox import row_norms

# Given all peers' estimates, flattened, and the node that listens: what a liar sends to it.
Lie = Callable[[Floats, Any], Any]


def pds(
    setup: Setup, *, edge_cap: float | str | None = None, liars: Mapping[Any, Lie] | None = None
) -> Iterator[State]:
    """Run `Pds`, with each report reaching the control a stage after it is made."""
    if setup.own_start:
        raise ValueError("pds needs a start that all peers know, so that no attacker sets one")
    topology, space = setup.topology, setup.space
    cap = topology.edge_cap(edge_cap)
    if strangers := [node for node in liars or {} if node not in topology.nodes]:
        raise ValueError(f"the liar {strangers[0]!r} is not in the graph")
    reaches = row_norms(space.points - space.start)
    control = Control(
        topology, space.weights, reaches, space.magnitude(), setup.tol, distrustful=cap is not None
    )
    unit, n = control.unit, topology.n
    deliveries = n * (n - 1)  # each peer's scalars reach each other peer once, by shortest paths
    scalars = CENSUS * deliveries
    yield State(setup.starts, control.converged, control.finished, scalars)
    peers = make_pds(control, np.arange(n), space.points / unit, space.start / unit, cap)
    reports = None
    for exchange in itertools.count(1):
        if cap is not None or liars:
            peers.hear(_messages(setup, peers.estimates, unit, liars or {}))
        else:  # differences first: the rows of I - W sum to zero only to rounding
            peers.receive(topology.laplacian @ (peers.estimates - peers.estimates[0]))
        if exchange % control.stage_length == 0:
            if reports is not None:
                control.renew(reports)
                scalars += REPORT * deliveries
            reports = peers.report()
        yield State(peers.estimates * unit, control.converged, control.finished, scalars)


def _messages(setup: Setup, estimates: Floats, unit: float, liars: Mapping[Any, Lie]) -> Floats:
    """What is sent along each arc."""
    topology, space = setup.topology, setup.space
    heard = estimates[topology.speakers]
    seen = space.to_data(estimates * unit) if liars else estimates
    for node, lie in liars.items():
        for arc in np.flatnonzero(topology.speakers == topology.nodes.index(node)):
            listener = topology.nodes[topology.listeners[arc]]
            heard[arc] = space.from_data(np.asarray(lie(seen, listener), np.float64)) / unit
    return heard
