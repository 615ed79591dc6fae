"""The legacy FedAvg with the geometric median in place of the mean."""

from typing import Any

from flwr.common import Parameters
from flwr.server.strategy import FedAvg

from fl_geomedian.aggregate.coordinator import Aggregator
from fl_geomedian.aggregate.options import Keywords, Options
from fl_geomedian.flower.legacy.results import Results
from fl_geomedian.flower.legacy.session import LegacyWatcher
from fl_geomedian.flower.round.adapter_aggregator import aggregator_for
from fl_geomedian.flower.round.dispatch import Metrics, Rounds
from fl_geomedian.flower.run.caveats import passed_over
from fl_geomedian.flower.run.strategy import MedianStrategy
from fl_geomedian.peers.placement import Placement, TopologyLike
from fl_geomedian.peers.rule import PeerAggregator


class GeoMedian(MedianStrategy, FedAvg):
    """Takes every argument of the legacy `FedAvg`, and the keywords of the current `GeoMedian`."""

    _watcher_class = LegacyWatcher
    _geomedian: LegacyWatcher

    def __init__(self, **arguments: Any) -> None:
        ours = {name: arguments.pop(name) for name in Keywords.__annotations__.keys() & arguments}
        super().__init__(**arguments)
        rounds = Rounds(Results(self), self._aggregator(Options(**ours)))
        self._geomedian = LegacyWatcher(rounds, passed_over(self, GeoMedian, FedAvg), self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(accept_failures={self.accept_failures})"

    def _aggregator(self, options: Options) -> Aggregator:
        return aggregator_for(options)

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: Any
    ) -> list[Any]:
        """Sample as FedAvg does, and keep the model to judge the replies by."""
        sent = super().configure_fit(server_round, parameters, client_manager)
        return self._geomedian.begin(server_round, parameters, sent)

    def aggregate_fit(
        self, server_round: int, results: list[Any], failures: list[Any]
    ) -> tuple[Parameters | None, Metrics]:
        """Return the median of the good replies, or None if they are too few."""
        return self._geomedian.fit(server_round, (results, failures))

    def aggregate_evaluate(
        self, server_round: int, results: list[Any], failures: list[Any]
    ) -> tuple[float | None, Metrics]:
        """Return the median of the loss and of each metric over the good replies."""
        rounds = self._rounds
        return rounds.evaluation(rounds.screen_evaluation(server_round, (results, failures)))


class PeerGeoMedian(GeoMedian):
    """The current `PeerGeoMedian`'s in-process mode. A client's id is its `cid`."""

    def __init__(
        self, *, topology: TopologyLike = "ring", max_exchanges: int | None = None, **arguments: Any
    ) -> None:
        self._placement, self._max_exchanges = Placement(topology), max_exchanges
        super().__init__(**arguments)

    def _aggregator(self, options: Options) -> Aggregator:
        return PeerAggregator(options, self._placement, self._max_exchanges)
