"""The legacy FedAvg with the geometric median in place of the mean."""

from collections.abc import Mapping
from typing import Any

from flwr.common import EvaluateIns, FitIns, Parameters
from flwr.server.client_manager import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

from fl_geomedian.flower.aggregator import Aggregator, RoundReport
from fl_geomedian.flower.legacy.rounds import Metrics, Rounds, to_parameters
from fl_geomedian.flower.options import Keywords, Options
from fl_geomedian.flower.peer_aggregator import PeerAggregator
from fl_geomedian.peers.seating import Seating, TopologyLike


class GeoMedian(FedAvg):
    """Takes every argument of the legacy `FedAvg`, and the keywords of the current `GeoMedian`."""

    def __init__(self, **arguments: Any) -> None:
        ours = {name: arguments.pop(name) for name in Keywords.__annotations__.keys() & arguments}
        super().__init__(**arguments)
        self._rounds = Rounds(self, self._aggregator(Options(**ours)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(accept_failures={self.accept_failures})"

    def _aggregator(self, options: Options) -> Aggregator:
        return Aggregator(options)

    @property
    def reports(self) -> Mapping[int, RoundReport]:
        """By round and `cid`, each client's distance and share, or why its reply was dropped."""
        return self._rounds.aggregator.reports

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Hand over the initial parameters."""
        return self._rounds.initial(super().initialize_parameters(client_manager))

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Sample clients as FedAvg does, and keep the model to screen their replies by."""
        instructions = super().configure_fit(server_round, parameters, client_manager)
        return self._rounds.send("fit", parameters, instructions)

    def aggregate_fit(
        self, server_round: int, results: list[Any], failures: list[Any]
    ) -> tuple[Parameters | None, Metrics]:
        """Return the median of the good replies, or None if they are too few."""
        median, metrics = self._rounds.receive_fit(server_round, results, failures)
        return None if median is None else to_parameters(median), metrics

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Sample clients as FedAvg does."""
        instructions = super().configure_evaluate(server_round, parameters, client_manager)
        return self._rounds.send("evaluate", parameters, instructions)

    def aggregate_evaluate(
        self, server_round: int, results: list[Any], failures: list[Any]
    ) -> tuple[float | None, Metrics]:
        """Return the median of the loss and of each metric over the good replies."""
        return self._rounds.receive_evaluate(results, failures)


class PeerGeoMedian(GeoMedian):
    """The current `PeerGeoMedian`'s in-process mode. A client's id is its `cid`."""

    def __init__(
        self, *, topology: TopologyLike = "ring", max_exchanges: int | None = None, **arguments: Any
    ) -> None:
        self._seating, self._max_exchanges = Seating(topology), max_exchanges
        super().__init__(**arguments)

    def _aggregator(self, options: Options) -> Aggregator:
        return PeerAggregator(options, self._seating, self._max_exchanges)

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Sample clients as FedAvg does, and seat any new ones on the graph."""
        instructions = super().configure_fit(server_round, parameters, client_manager)
        self._seating.admit(client_manager.all())
        return instructions
