"""False iterates, for `peer_median(..., liars={node: lie})` and for training runs."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.flower import PeerGeoMedian
from fl_geomedian.flower.round.peer_aggregator import PeerAggregator
from fl_geomedian.peers.graphs import Graph, mixing_matrix, numbered
from fl_geomedian.peers.simulation import Lie

DISSENSUS = "dissensus"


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


class LyingPeers(PeerGeoMedian):
    """In-process peers, of which the config's hostile nodes practise dissensus."""

    def __init__(self, config: RunConfig, **arguments: Any) -> None:
        super().__init__(**arguments)

        def liars(graph: Graph, nodes: list[int]) -> Mapping[int, Lie]:
            places = [place for place, node in enumerate(nodes) if node <= config.byzantine]
            return dict.fromkeys(places, dissensus(graph, places, config.strength or 1.0))

        # Liars keep a run going to its limit, and the harm is done long before the default.
        options, cap = self._rounds.options, self._terms.edge_cap
        self._rounds.aggregator = PeerAggregator(options, self._placement, 200, cap, liars)
