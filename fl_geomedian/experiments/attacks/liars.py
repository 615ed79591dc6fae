"""Attacks by Byzantine peers, for `peer_median(..., liars={node: attack})` and training runs."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.flower import PeerGeoMedian
from fl_geomedian.peers.graphs import Graph, mixing_matrix, numbered
from fl_geomedian.peers.rule import PeerRule
from fl_geomedian.peers.simulation import Lie

DISSENSUS = "dissensus"


def steady_pull(target: Any) -> Lie:
    """Make a Byzantine peer that always sends the same estimate.

    Parameters
    ----------
    target
        The point that the peer sends to every neighbour in every iteration.

    Returns
    -------
    callable
        A value for the `liars` argument of `peer_median`.

    Examples
    --------
    ::

        peer_median(points, graph, liars={0: steady_pull(np.full(3, 100.0))})
    """
    return lambda estimates, receiver: target


def dissensus(graph: Graph, liars: Collection[Any], strength: float = 1.0) -> Lie:
    """Make Byzantine peers that prevent consensus (He, Karimireddy and Jaggi, 2022).

    Each sends its neighbour the estimate that cancels the effect of that neighbour's honest peers.

    Parameters
    ----------
    graph
        The graph of peers.
    liars
        The Byzantine nodes.
    strength
        The fraction of the effect to cancel. A strength above one reverses it.

    Returns
    -------
    callable
        A value for the `liars` argument of `peer_median`.

    Examples
    --------
    ::

        peer_median(points, graph, liars={0: dissensus(graph, [0])})
    """
    nodes = numbered(graph)[1]
    mixing = mixing_matrix(graph).toarray()
    byzantine = np.array([node in liars for node in nodes])

    def false_estimate(estimates: Floats, receiver: Any) -> Floats:
        row = nodes.index(receiver)
        honest_step = (mixing[row] * ~byzantine) @ (estimates - estimates[row])
        return np.asarray(estimates[row] - strength * honest_step / mixing[row, byzantine].sum())

    return false_estimate


class DissensusPeers(PeerGeoMedian):
    """`PeerGeoMedian` in which the config's Byzantine nodes run the dissensus attack."""

    def __init__(self, config: RunConfig, **arguments: Any) -> None:
        super().__init__(**arguments)

        def liars(graph: Graph, nodes: list[int]) -> Mapping[int, Lie]:
            places = [place for place, node in enumerate(nodes) if node <= config.byzantine]
            return dict.fromkeys(places, dissensus(graph, places, config.strength or 1.0))

        # Liars keep a run going to its limit, and the harm is done long before the default.
        options, cap = self._coordinator.options, self._terms.edge_cap
        self._coordinator.rule = PeerRule(options, self._placement, 200, cap, liars)
