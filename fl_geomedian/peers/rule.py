"""A round's median, found by simulated peers on the server."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from logging import WARNING
from typing import Any

from flwr.common import log

from fl_geomedian.aggregate.coordinator import Aggregate, Aggregator, Problem, RoundReport
from fl_geomedian.aggregate.options import Options
from fl_geomedian.checks.arguments import read_count
from fl_geomedian.model.points import read_points
from fl_geomedian.model.weights import shares_by_distance
from fl_geomedian.peers.api import simulate
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.placement import Placement
from fl_geomedian.peers.simulation import Lie, pds
from fl_geomedian.peers.topology import Topology


def check_peer_options(options: Options) -> None:
    """Refuse the options that need all updates in one place."""
    if options.defended or options.per_layer or options.max_staleness or options.lora:
        raise ValueError(
            "peers find the plain median of the whole model: num_malicious_nodes, "
            "pre_aggregators, spectral_filter, per_layer, max_staleness and lora need GeoMedian"
        )


class PeerAggregator(Aggregator):
    """Runs PDS over the nodes whose replies are good, starting from the global model."""

    _solver_drops_non_finite = False  # it would place them, with no vote

    def __init__(
        self,
        options: Options,
        placement: Placement,
        max_exchanges: int | None,
        edge_cap: float | str | None = None,
        liars: Callable[[Graph, list[Any]], Mapping[int, Lie]] | None = None,
    ) -> None:
        super().__init__(options)
        check_peer_options(options)
        if max_exchanges is not None:
            read_count(max_exchanges, "max_exchanges", 1)
        self._placement, self._edge_cap, self._liars = placement, edge_cap, liars
        self._max_exchanges = max_exchanges

    def admit(self, connected: Callable[[], Iterable[Any]]) -> None:
        """Give new nodes their places on the graph."""
        self._placement.admit(connected())

    def remembered(self) -> tuple[set[Any], str]:
        """The nodes that a given graph has places for."""
        return set(self._placement.places), self._placement.fate_of_strangers

    def state(self) -> dict[str, Any]:
        """The nodes' places."""
        return {"places": self._placement.places}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up saved places, or keep the present ones."""
        self._placement.places = state.get("places", self._placement.places)

    def _solve(self, problem: Problem) -> Aggregate:
        nodes, weights = problem.nodes, problem.weights
        graph, parts = self._placement.graph(nodes)
        if parts > 1:
            log(WARNING, "The nodes that replied form %d parts: new links join them", parts)
        result = simulate(
            read_points(problem.models).leaving_out(problem.unmeasured),
            weights,
            Topology(graph),
            partial(pds, edge_cap=self._edge_cap, liars=self._liars and self._liars(graph, nodes)),
            start=problem.origin,
            tol=self.options.tol,
            max_exchanges=self._max_exchanges,
        )
        if self.options.tol and not result.converged:
            log(WARNING, "The peers are not within tol after %d exchanges", result.exchanges)
        metrics = {
            "geomedian-converged": int(result.converged),
            "geomedian-exchanges": result.exchanges,
            "geomedian-bytes": result.bytes_sent,
            "geomedian-disagreement": result.disagreement,
            "geomedian-parts": parts,
        }
        by_node = result.distances, shares_by_distance(weights, result.distances)
        distances, shares = (dict(zip(nodes, own.tolist(), strict=True)) for own in by_node)
        return Aggregate(result.median, RoundReport(distances, shares), metrics)
