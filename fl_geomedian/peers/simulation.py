"""The default method, with all peers simulated in one process."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.peers.control import CENSUS, REPORT, Control
from fl_geomedian.peers.method import Setup, State
from fl_geomedian.peers.pds import make_pds
from fl_geomedian.peers.prox import row_norms

# An attack takes all peers' flattened estimates and the receiving node, and returns the vector that
# a Byzantine peer sends to that node.
Lie = Callable[[Floats, Any], Any]


def pds(
    setup: Setup, *, edge_cap: float | str | None = None, liars: Mapping[Any, Lie] | None = None
) -> Iterator[State]:
    """Yield the states of PDS. As on a real network, each report takes one stage to arrive."""
    if setup.own_start:
        raise ValueError("pds needs a start that all peers know, so that no attacker can choose it")
    topology, space = setup.topology, setup.space
    cap = topology.edge_cap(edge_cap)
    for node in liars or {}:
        if node not in topology.nodes:
            raise ValueError(f"the node {node!r} in liars is not in the graph")
    reaches = row_norms(space.points - space.start)
    control = Control(
        topology, space.weights, reaches, space.magnitude(), setup.tol, distrustful=cap is not None
    )
    unit, n = control.unit, topology.n
    # Each peer's scalars reach every other peer once, along shortest paths.
    deliveries = n * (n - 1)
    scalars = CENSUS * deliveries
    yield State(setup.starts, control.converged, control.finished, scalars)
    peers = make_pds(control, np.arange(n), space.points / unit, space.start / unit, cap)
    reports = None
    for exchange in itertools.count(1):
        if cap is not None or liars:
            peers.receive_messages(_messages(setup, peers.estimates, unit, liars or {}))
        else:
            # One estimate is subtracted first, since the rows of I - W sum to zero only roughly.
            peers.receive(topology.laplacian @ (peers.estimates - peers.estimates[0]))
        if exchange % control.stage_length == 0:
            if reports is not None:
                control.renew(reports)
                scalars += REPORT * deliveries
            reports = peers.report()
        yield State(peers.estimates * unit, control.converged, control.finished, scalars)


def _messages(setup: Setup, estimates: Floats, unit: float, liars: Mapping[Any, Lie]) -> Floats:
    """Return the vector that is sent along each arc, with the Byzantine peers' replaced."""
    topology, space = setup.topology, setup.space
    messages = estimates[topology.senders]
    visible = space.to_data(estimates * unit) if liars else estimates
    for node, attack in liars.items():
        for arc in np.flatnonzero(topology.senders == topology.nodes.index(node)):
            receiver = topology.nodes[topology.receivers[arc]]
            messages[arc] = (
                space.from_data(np.asarray(attack(visible, receiver), np.float64)) / unit
            )
    return messages
