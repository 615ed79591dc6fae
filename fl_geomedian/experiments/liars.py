"""False iterates for `peer_median(..., liars={node: lie})`."""

from collections.abc import Collection
from typing import Any

import numpy as np

from fl_geomedian.peers.graphs import Graph, mixing_matrix, numbered
from fl_geomedian.peers.simulation import Lie
from fl_geomedian.updates.types import Floats


def steady_pull(target: Any) -> Lie:
    """Always claim to be at `target`."""
    return lambda estimates, listener: target


def dissensus(graph: Graph, liars: Collection[Any], strength: float = 1.0) -> Lie:
    """Cancel the pull of each listener's honest neighbours (He, Karimireddy and Jaggi, 2022).

    A strength above one reverses that pull.
    """
    nodes, mixing = numbered(graph)[1], mixing_matrix(graph).toarray()
    lying = np.array([node in liars for node in nodes])

    def lie(estimates: Floats, listener: Any) -> Floats:
        own = nodes.index(listener)
        pull = (mixing[own] * ~lying) @ (estimates - estimates[own])
        return np.asarray(estimates[own] - strength * pull / mixing[own, lying].sum())

    return lie
