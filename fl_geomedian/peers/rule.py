"""The median of a round, found by peers that are simulated in this process."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from fl_geomedian.aggregate.engine import Outcome, WholeModelRule
from fl_geomedian.aggregate.result import MedianResult
from fl_geomedian.checks.arguments import read_count
from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.rule import Context
from fl_geomedian.defences.settings import Settings
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.points import Points
from fl_geomedian.model.weights import shares_by_distance
from fl_geomedian.peers.api import simulate
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.placement import Placement
from fl_geomedian.peers.simulation import Lie, pds
from fl_geomedian.peers.topology import Topology

GRAPH_SPLIT = Notice(
    "graph-split", "The nodes that replied form {parts} parts: new links join them", once=False
)
PEERS_NOT_CONVERGED = Notice(
    "peers-not-converged", "The peers are not within tol after {exchanges} exchanges", once=False
)
Liars = Callable[[Graph, list[Any]], Mapping[int, Lie]]


class PeerRule(WholeModelRule):
    """Runs PDS over the nodes whose replies are good, starting from the global model."""

    def __init__(
        self,
        settings: Settings,
        placement: Placement,
        max_exchanges: int | None,
        edge_cap: float | str | None = None,
        liars: Liars | None = None,
    ) -> None:
        super().__init__(settings)
        if max_exchanges is not None:
            read_count(max_exchanges, "max_exchanges", 1)
        self._placement, self._max_exchanges = placement, max_exchanges
        self._edge_cap, self._liars = edge_cap, liars

    def admit(self, connected: Callable[[], Iterable[Hashable]]) -> None:
        """Give new nodes their places on the graph."""
        self._placement.admit(connected())

    def known_clients(self) -> tuple[set[Hashable], str]:
        return set(self._placement.places), self._placement.fate_of_strangers

    def state(self) -> dict[str, Any]:
        return {"places": self._placement.places}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Take up saved places, or keep the present ones."""
        self._placement.places = state.get("places", self._placement.places)

    def aggregate(self, points: Points, weights: Floats, batch: Batch, context: Context) -> Outcome:
        nodes, notices = list(context.clients), []
        graph, parts = self._placement.graph(nodes)
        if parts > 1:
            notices.append((GRAPH_SPLIT, {"parts": parts}))
        liars = self._liars(graph, nodes) if self._liars else None
        peers = simulate(
            points,
            weights,
            Topology(graph),
            partial(pds, edge_cap=self._edge_cap, liars=liars),
            start=batch.origin,
            tol=self.settings.tol,
            max_exchanges=self._max_exchanges,
        )
        if self.settings.tol and not peers.converged:
            notices.append((PEERS_NOT_CONVERGED, {"exchanges": peers.exchanges}))
        metrics = {
            "geomedian-converged": int(peers.converged),
            "geomedian-exchanges": peers.exchanges,
            "geomedian-bytes": peers.bytes_sent,
            "geomedian-disagreement": peers.disagreement,
            "geomedian-parts": parts,
        }
        # Peers compute no residual. The metrics and the notice tell whether they have converged.
        distances = peers.distances
        coefficients = shares_by_distance(weights, distances)
        result = MedianResult(peers.median, coefficients, distances, np.nan, True, 0, ())
        return Outcome(result, peers.median, metrics=metrics, notices=notices)
