"""The legacy FedAvg with the geometric median in place of the mean."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from flwr.common import Parameters
from flwr.server.strategy import FedAvg

from fl_geomedian.aggregate.node_options import NodeWeights
from fl_geomedian.aggregate.options import NAMES, Average, Options, Weighting
from fl_geomedian.checks.combinations import check_combination
from fl_geomedian.flower.legacy.session import LegacySession
from fl_geomedian.flower.round.client_metrics import Metrics
from fl_geomedian.flower.run.caveats import passed_over
from fl_geomedian.flower.run.strategy import MedianStrategy
from fl_geomedian.peers.filter_rule import rule_of_peers
from fl_geomedian.peers.placement import Placement, TopologyLike


class GeoMedian(MedianStrategy, FedAvg):
    """Takes the options of the current `GeoMedian`. Other `arguments` go to the legacy `FedAvg`."""

    _session_class = LegacySession
    _geomedian: LegacySession

    def __init__(
        self,
        *,
        defence: str | None = None,
        validation_loss: Callable[[Any], float] | None = None,
        node_sizes: Mapping[Any, float] | None = None,
        num_malicious_nodes: int = 0,
        weighting: Weighting | None = None,
        weight_cap: float = 2.0,
        node_weights: NodeWeights | None = None,
        trusted_nodes: Iterable[Any] = (),
        min_good_replies: int | None = None,
        max_failed_rounds: int | None = None,
        max_staleness: int = 0,
        metrics: Average = "median",
        max_reports: int = 10_000,
        deltas: bool = False,
        trained_keys: str | Iterable[Any] | None = None,
        exclude: str | Iterable[Any] = (),
        per_layer: bool = False,
        lora: bool = False,
        lora_scale: float | Callable[[int], float] = 1.0,
        spectral_filter: bool | None = None,
        pre_aggregators: str | Sequence[str] | None = None,
        bucket_size: int = 2,
        seed: int = 0,
        tol: float = 1e-6,
        max_iterations: int = 300,
        **arguments: Any,
    ) -> None:
        options = Options.among(locals())
        super().__init__(**arguments)
        self._geomedian = LegacySession(self, options, passed_over(self, GeoMedian, FedAvg))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(accept_failures={self.accept_failures})"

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
        self._warn_of_own_attributes()
        return self._geomedian.fit(server_round, (results, failures))

    def aggregate_evaluate(
        self, server_round: int, results: list[Any], failures: list[Any]
    ) -> tuple[float | None, Metrics]:
        """Return the median of the loss and of each metric over the good replies."""
        screened = self._geomedian.screen_evaluation(server_round, (results, failures))
        return self._geomedian.client_metrics.evaluation(screened)


class PeerGeoMedian(GeoMedian):
    """The in-process mode of the current `PeerGeoMedian`. A client's id is its `cid`."""

    def __init__(
        self,
        *,
        topology: TopologyLike = "ring",
        max_exchanges: int | None = None,
        defence: str | None = None,
        validation_loss: Callable[[Any], float] | None = None,
        node_sizes: Mapping[Any, float] | None = None,
        num_malicious_nodes: int = 0,
        weighting: Weighting | None = None,
        weight_cap: float = 2.0,
        node_weights: NodeWeights | None = None,
        trusted_nodes: Iterable[Any] = (),
        min_good_replies: int | None = None,
        max_failed_rounds: int | None = None,
        max_staleness: int = 0,
        metrics: Average = "median",
        max_reports: int = 10_000,
        deltas: bool = False,
        trained_keys: str | Iterable[Any] | None = None,
        exclude: str | Iterable[Any] = (),
        per_layer: bool = False,
        lora: bool = False,
        lora_scale: float | Callable[[int], float] = 1.0,
        spectral_filter: bool | None = None,
        pre_aggregators: str | Sequence[str] | None = None,
        bucket_size: int = 2,
        seed: int = 0,
        tol: float = 1e-6,
        max_iterations: int = 300,
        **arguments: Any,
    ) -> None:
        given = locals()
        super().__init__(**{name: given[name] for name in NAMES}, **arguments)
        options = self._coordinator.options
        check_combination(
            options.features() | {"PeerGeoMedian": True, "max_exchanges": max_exchanges}
        )
        self._coordinator.rule = rule_of_peers(options, Placement(topology), max_exchanges)
        self._geomedian.extra_options = {"topology": topology, "max_exchanges": max_exchanges}
