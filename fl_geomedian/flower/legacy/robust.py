"""Feed one of Flower's legacy strategies the geometric median in place of the mean."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from flwr.common import Code, EvaluateIns, FitIns, FitRes, Parameters, Status
from flwr.server.client_manager import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg, Strategy

from fl_geomedian.flower.aggregator import Aggregator, RoundReport
from fl_geomedian.flower.legacy.rounds import Metrics, Rounds, data_of, to_parameters
from fl_geomedian.flower.options import Keywords, read_options
from fl_geomedian.flower.screening import read_model
from fl_geomedian.flower.wrapping import answering, check_inner
from fl_geomedian.updates.names import read_patterns


class Robust(Strategy):
    """The current `Robust`, for an inner strategy from `flwr.server.strategy`."""

    def __init__(
        self, inner: FedAvg, *, bypass: str | Iterable[Any] = (), **options: Unpack[Keywords]
    ) -> None:
        check_inner(inner, FedAvg, "fl_geomedian.flower.Robust")
        self.inner = inner
        self._bypass = read_patterns(bypass, "bypass")
        self._rounds = Rounds(inner, Aggregator(read_options(options)))

    def __repr__(self) -> str:
        return f"Robust({self.inner!r})"

    @property
    def reports(self) -> Mapping[int, RoundReport]:
        """By round and `cid`, each client's distance and share, or why its reply was dropped."""
        return self._rounds.aggregator.reports

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Hand over the inner strategy's initial parameters."""
        return self._rounds.initial(self.inner.initialize_parameters(client_manager))

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Send what the inner strategy sends."""
        instructions = self.inner.configure_fit(server_round, parameters, client_manager)
        return self._rounds.send("fit", parameters, instructions)

    def aggregate_fit(
        self, server_round: int, results: list[Any], failures: list[Any]
    ) -> tuple[Parameters | None, Metrics]:
        """Return the inner strategy's step toward the median, or None to keep the model."""
        median, metrics = self._rounds.receive_fit(server_round, results, failures)
        if median is None:
            return None, metrics
        reply = results[0][0], FitRes(Status(Code.OK, ""), to_parameters(median), 1, {})
        with answering(self.inner, "fit_metrics_aggregation_fn", metrics):
            parameters, metrics = self.inner.aggregate_fit(server_round, [reply], [])
        if parameters is None:
            return None, metrics
        optimised = read_model(data_of(parameters))
        model = self._rounds.aggregator.plan.after_optimiser(median, optimised, self._bypass)
        return None if model is None else to_parameters(model), metrics

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Send what the inner strategy sends."""
        instructions = self.inner.configure_evaluate(server_round, parameters, client_manager)
        return self._rounds.send("evaluate", parameters, instructions)

    def aggregate_evaluate(
        self, server_round: int, results: list[Any], failures: list[Any]
    ) -> tuple[float | None, Metrics]:
        """Return the median of the loss and of each metric over the good replies."""
        return self._rounds.receive_evaluate(results, failures)

    def evaluate(self, server_round: int, parameters: Parameters) -> tuple[float, Metrics] | None:
        """Evaluate on the server as the inner strategy does."""
        return self.inner.evaluate(server_round, parameters)
