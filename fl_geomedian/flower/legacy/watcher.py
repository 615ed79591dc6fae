"""Follow the calls that Flower's `Server` or workflows make in the legacy API."""

import warnings
from logging import WARNING
from typing import Any

from flwr.common import Parameters, log
from flwr.server.strategy import FedAvg
from flwr.serverapp.exception import AggregationError

from fl_geomedian.flower.legacy.loop import last_round, under_secure_aggregation
from fl_geomedian.flower.legacy.results import Replies, to_parameters
from fl_geomedian.flower.round.rounds import InnerStep, Metrics, Rounds
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN
from fl_geomedian.flower.run.watcher import Call, Watcher

METHODS = (
    "initialize_parameters",
    "configure_fit",
    "aggregate_fit",
    "evaluate",
    "configure_evaluate",
    "aggregate_evaluate",
)
_NO_MODEL = (
    "No initial_parameters: Flower will take the first model from one random client, which may be "
    "hostile. Pass initial_parameters."
)
_ONLY_THE_MEAN = (
    "secure aggregation (SecAgg+) hands the strategy only the mean of the updates, so there is no "
    "median to take, and one client can set the model. Use the default fit workflow, or FedAvg"
)


class LegacyWatcher(Watcher):
    """See `Watcher`."""

    model_name = "parameters"

    def __init__(self, rounds: Rounds, settings: FedAvg) -> None:
        super().__init__(rounds)
        if settings.initial_parameters is None:
            warnings.warn(_NO_MODEL, stacklevel=3)
        else:
            self.run.begin_round(settings.initial_parameters, [])  # a slip in an option fails here

    def initialize_parameters(self, call: Call) -> Any:
        parameters = call()
        self.run.open(parameters, last_round())
        if self.run.resuming:
            return to_parameters(self.rounds.model or {})
        if parameters is None:
            log(WARNING, _NO_MODEL)
        return parameters

    def evaluate(self, call: Call) -> Any:
        if self.run.is_past(TRAIN, call.round):
            return None
        self.run.see(call.get(1, "parameters"))
        return call()

    def configure_fit(self, call: Call) -> list[Any]:
        if under_secure_aggregation():
            raise AggregationError(_ONLY_THE_MEAN)
        sent = self.configure(TRAIN, call)
        self.rounds.aggregator.admit(lambda: call.get(2, "client_manager").all())
        return sent

    def configure_evaluate(self, call: Call) -> list[Any]:
        sent = self.configure(EVALUATE, call)
        if call.outermost and not sent:
            self._close_if_last(call)
        return sent

    def aggregate_fit(self, call: Call) -> Any:
        try:
            return self.aggregate(TRAIN, call, _replies(call))
        except AggregationError:
            self.rounds.journal.close()
            raise

    def aggregate_evaluate(self, call: Call) -> Any:
        result = self.aggregate(EVALUATE, call, _replies(call))
        self._close_if_last(call)
        return result

    def fit(
        self, server_round: int, replies: Replies, inner_step: InnerStep | None = None
    ) -> tuple[Parameters | None, Metrics]:
        """The next model, or None to keep the last, and the metrics."""
        results = replies[0]
        if len(results) > 1 and len({id(result.parameters) for _, result in results}) == 1:
            text = f"All clients' results are one object. Mind that {_ONLY_THE_MEAN}"
            self.rounds.journal.once(WARNING, "secure", text)
        model, metrics = self.rounds.train(server_round, replies, inner_step)
        return None if model is None else to_parameters(model), metrics

    def _close_if_last(self, call: Call) -> None:
        if call.round == last_round():
            self.rounds.journal.close()


def _replies(call: Call) -> Replies:
    return call.get(1, "results"), call.get(2, "failures") or []
