"""Follow the calls that Flower's `Server` or workflows make in the legacy API."""

from collections.abc import Sequence
from typing import Any

from flwr.common import Parameters
from flwr.server.compat.grid_client_proxy import GridClientProxy
from flwr.server.strategy import FedAvg
from flwr.serverapp.exception import AggregationError

from fl_geomedian.aggregate.options import Options
from fl_geomedian.checks.notices import Notice
from fl_geomedian.flower.legacy.results import Replies, Results, to_parameters
from fl_geomedian.flower.round.client_metrics import Metrics
from fl_geomedian.flower.round.optimiser import ServerOptimiser
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN
from fl_geomedian.flower.run.overrides import Call
from fl_geomedian.flower.run.session import Caveat, InnerStep, Session

STEPS = ("configure_fit", "aggregate_fit", "configure_evaluate", "aggregate_evaluate")
NO_FIRST_MODEL = Notice(
    "no-initial-parameters",
    "No initial_parameters: Flower will take the first model from one random client, which may be "
    "malicious. Pass initial_parameters",
)
NO_SAMPLE = Notice(
    "no-sample",
    "No client was sampled in round {round}, so the model stays as it is. If too few were "
    "connected, set min_available_clients to at least min_fit_clients, and the round waits",
)
_ONLY_THE_MEAN = (
    "secure aggregation (SecAgg+) hands the strategy only the mean of the updates, so there is no "
    "median to take, and one client can set the model. Use the default fit workflow, or FedAvg"
)
ONE_OBJECT = Notice(
    "results-are-one-object", f"All clients' results are one object. Mind that {_ONLY_THE_MEAN}"
)


class LegacySession(Session):
    """The session of a strategy from `flwr.server`. `settings` holds FedAvg's arguments."""

    fedavg, methods = FedAvg, ("initialize_parameters", "evaluate", *STEPS)
    node_source = "client_manager", ("num_available", "all", "__len__")

    def __init__(
        self,
        settings: FedAvg,
        options: Options,
        caveats: Sequence[Caveat],
        optimiser: ServerOptimiser | None = None,
    ) -> None:
        super().__init__(Results(settings), options, caveats, optimiser)
        if settings.initial_parameters is None:
            NO_FIRST_MODEL.warn(UserWarning, depth=2)
        else:  # A typo in an option should fail at once.
            self.take_global_model(settings.initial_parameters)

    def initialize_parameters(self, call: Call) -> Any:
        parameters = call()
        self.open(parameters)
        if self.position.resuming:
            return to_parameters(self.coordinator.model or {})
        if parameters is None:
            self.journal.say(NO_FIRST_MODEL)
        return parameters

    def evaluate(self, call: Call) -> Any:
        if self.position.is_past(TRAIN, call["server_round"]):
            return None
        self.see(call["parameters"])
        return call()

    def configure_fit(self, call: Call) -> list[Any]:
        manager, server_round = call["client_manager"], call["server_round"]
        past = self.position.is_past(TRAIN, server_round)
        sent = self.configure(TRAIN, call, call["parameters"], lambda: manager.all())
        if not sent and not past:
            self.journal.say(NO_SAMPLE, round=server_round)
        return sent

    def configure_evaluate(self, call: Call) -> list[Any]:
        manager = call["client_manager"]
        return self.configure(EVALUATE, call, call["parameters"], lambda: manager.all())

    def aggregate_fit(self, call: Call) -> Any:
        try:
            self._refuse_the_mean(call["results"])
            return self.aggregate(TRAIN, call, (call["results"], call["failures"] or []))
        except AggregationError:
            self.journal.close()
            raise

    def aggregate_evaluate(self, call: Call) -> Any:
        return self.aggregate(EVALUATE, call, (call["results"], call["failures"] or []))

    def fit(
        self, server_round: int, replies: Replies, inner_step: InnerStep | None = None
    ) -> tuple[Parameters | None, Metrics]:
        """The next model, or None to keep the last, and the metrics."""
        model, metrics = self.train(server_round, replies, inner_step)
        return None if model is None else to_parameters(model), metrics

    def _refuse_the_mean(self, results: Sequence[Any]) -> None:
        """SecAgg+ puts one object in all results, which no reply from a Grid can bring about."""
        if len(results) > 1 and len({id(result.parameters) for _, result in results}) == 1:
            if isinstance(results[0][0], GridClientProxy):
                raise AggregationError(_ONLY_THE_MEAN)
            self.journal.say(ONE_OBJECT)
