"""Feed one of Flower's legacy strategies the geometric median in place of the mean."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Never

from flwr.common import Code, EvaluateIns, FitIns, FitRes, Parameters, Status
from flwr.server.client_manager import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg, FedAvgM, Strategy

from fl_geomedian.aggregate.node_options import NodeWeights
from fl_geomedian.aggregate.options import Average, Options, Weighting
from fl_geomedian.aggregate.screening import Reply
from fl_geomedian.flower.legacy.results import data_of, to_parameters
from fl_geomedian.flower.legacy.session import STEPS, LegacySession
from fl_geomedian.flower.round.arrays import read_model
from fl_geomedian.flower.round.client_metrics import Metrics
from fl_geomedian.flower.round.optimiser import ServerOptimiser
from fl_geomedian.flower.run.caveats import under_robust
from fl_geomedian.flower.run.derived import derived
from fl_geomedian.flower.run.strategy import refuse_unknown
from fl_geomedian.flower.run.wrapping import Wrapper, check_inner
from fl_geomedian.model.layout import Model


class Robust(Wrapper, Strategy):
    """The current `Robust`, for an inner strategy from `flwr.server.strategy`."""

    inner: FedAvg
    _session_class, _lent = LegacySession, STEPS
    _geomedian: LegacySession

    def __init__(
        self,
        inner: FedAvg,
        *,
        bypass: str | Iterable[Any] = (),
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
        **unknown: Never,
    ) -> None:
        refuse_unknown(unknown)
        options = Options.among(locals())
        check_inner(inner, FedAvg, "fl_geomedian.flower.Robust")
        self.inner = inner
        optimiser, caveats = ServerOptimiser(inner, bypass), under_robust(inner, "aggregate_fit")
        self._geomedian = LegacySession(inner, options, caveats, optimiser)
        self._geomedian.extra_options["bypass"] = optimiser.bypass

    def __repr__(self) -> str:
        return f"Robust({self.inner!r})"

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Hand over the inner strategy's initial parameters."""
        return self.inner.initialize_parameters(client_manager)

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Send what the inner strategy sends."""
        sent = self.inner.configure_fit(server_round, parameters, client_manager)
        return self._geomedian.begin(server_round, parameters, sent)

    def aggregate_fit(
        self, server_round: int, results: list[Any], failures: list[Any]
    ) -> tuple[Parameters | None, Metrics]:
        """Return the inner strategy's step toward the median, or None to keep the model."""
        self._warn_of_own_attributes()
        step = partial(self._step, server_round)
        try:
            return self._geomedian.fit(server_round, (results, failures), step)
        finally:  # FedAvgM starts its next run from its initial parameters.
            if isinstance(self.inner, FedAvgM) and self.inner.server_opt:
                self.inner.initial_parameters = to_parameters(self._coordinator.model or {})

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Send what the inner strategy sends."""
        return self.inner.configure_evaluate(server_round, parameters, client_manager)

    def aggregate_evaluate(
        self, server_round: int, results: list[Any], failures: list[Any]
    ) -> tuple[float | None, Metrics]:
        """Return the medians, or what the inner strategy makes of the good replies."""
        return self._evaluate_by_inner(
            self._geomedian.screen_evaluation(server_round, (results, failures)),
            lambda inner, good: inner.aggregate_evaluate(server_round, good, failures),
            lambda *result: result,
        )

    def evaluate(self, server_round: int, parameters: Parameters) -> tuple[float, Metrics] | None:
        """Evaluate on the server as the inner strategy does."""
        return self.inner.evaluate(server_round, parameters)

    def _step(
        self, server_round: int, median: Reply, metrics: Metrics, start: Model | None
    ) -> tuple[Model | None, Metrics]:
        # The user's metrics function has seen the real replies, and is not called again.
        inner = derived(self.inner, {"fit_metrics_aggregation_fn": lambda *_: dict(metrics)})
        if start is not None and isinstance(inner, FedAvgM):
            inner.initial_parameters = to_parameters(start)
        elif start is not None:
            inner.current_weights = list(start.values())
        result = FitRes(Status(Code.OK, ""), to_parameters(median.arrays), 1, dict(median.metrics))
        parameters, changed = inner.aggregate_fit(server_round, [(median.raw[0], result)], [])
        return None if parameters is None else read_model(data_of(parameters)), dict(changed or {})
