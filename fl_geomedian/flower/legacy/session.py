"""Follow the calls that Flower's `Server` or workflows make in the legacy API."""

import warnings
from collections.abc import Sequence
from logging import WARNING
from typing import Any

from flwr.common import Parameters, log
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAvg
from flwr.serverapp.exception import AggregationError

from fl_geomedian.flower.legacy.results import Replies, to_parameters
from fl_geomedian.flower.round.dispatch import InnerStep, Metrics, Rounds
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN
from fl_geomedian.flower.run.overrides import Call
from fl_geomedian.flower.run.session import Watcher

STEPS = ("configure_fit", "aggregate_fit", "configure_evaluate", "aggregate_evaluate")
_NO_MODEL = (
    "No initial_parameters: Flower will take the first model from one random client, which may be "
    "hostile. Pass initial_parameters."
)
_NO_SAMPLE = (
    "No client was sampled in round {}, so the model stays as it is. If too few were connected, "
    "set min_available_clients to at least min_fit_clients, and the round waits for them"
)
_ONLY_THE_MEAN = (
    "secure aggregation (SecAgg+) hands the strategy only the mean of the updates, so there is no "
    "median to take, and one client can set the model. Use the default fit workflow, or FedAvg"
)


class LegacyWatcher(Watcher):
    """See `Watcher`."""

    fedavg, methods = FedAvg, ("initialize_parameters", "evaluate", *STEPS)
    node_source = "client_manager", "num_available"

    def __init__(self, rounds: Rounds, caveats: Sequence[str], settings: FedAvg) -> None:
        super().__init__(rounds, caveats)
        if settings.initial_parameters is None:
            warnings.warn(_NO_MODEL, stacklevel=3)
        else:
            self.run.begin_round(settings.initial_parameters, [])  # a slip in an option fails here

    def initialize_parameters(self, call: Call) -> Any:
        parameters = call()
        self.run.open(parameters)
        if self.run.resuming:
            return to_parameters(self.rounds.model or {})
        if parameters is None:
            log(WARNING, _NO_MODEL)
        return parameters

    def evaluate(self, call: Call) -> Any:
        if self.run.is_past(TRAIN, call["server_round"]):
            return None
        self.run.see(call["parameters"])
        return call()

    def configure_fit(self, call: Call) -> list[Any]:
        manager, server_round = call["client_manager"], call["server_round"]
        past = self.run.is_past(TRAIN, server_round)
        sent = self.configure(TRAIN, call, call["parameters"], lambda: manager.all())
        if not sent and not past:
            self.rounds.journal.once(WARNING, "no sample", _NO_SAMPLE.format(server_round))
        return sent

    def configure_evaluate(self, call: Call) -> list[Any]:
        manager = call["client_manager"]
        return self.configure(EVALUATE, call, call["parameters"], lambda: manager.all())

    def aggregate_fit(self, call: Call) -> Any:
        try:
            self._refuse_the_mean(call["results"])
            return self.aggregate(TRAIN, call, (call["results"], call["failures"] or []))
        except AggregationError:
            self.rounds.journal.close()
            raise

    def aggregate_evaluate(self, call: Call) -> Any:
        return self.aggregate(EVALUATE, call, (call["results"], call["failures"] or []))

    def fit(
        self, server_round: int, replies: Replies, inner_step: InnerStep | None = None
    ) -> tuple[Parameters | None, Metrics]:
        """The next model, or None to keep the last, and the metrics."""
        model, metrics = self._train(server_round, replies, inner_step)
        return None if model is None else to_parameters(model), metrics

    def _refuse_the_mean(self, results: Sequence[Any]) -> None:
        """SecAgg+ puts one object in all results, which no reply from a Grid can bring about."""
        if len(results) > 1 and len({id(result.parameters) for _, result in results}) == 1:
            if isinstance(results[0][0], GridClientProxy):
                raise AggregationError(_ONLY_THE_MEAN)
            text = f"All clients' results are one object. Mind that {_ONLY_THE_MEAN}"
            self.rounds.journal.once(WARNING, "secure", text)
