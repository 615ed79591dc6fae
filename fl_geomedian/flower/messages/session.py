"""Follow the calls that `Strategy.start`, or a loop of the user's, makes in the Message API."""

from collections.abc import Callable, Iterable
from typing import Any

from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.serverapp.strategy import FedAvg

from fl_geomedian.checks.notices import Notice
from fl_geomedian.flower.messages.pulling import guarded
from fl_geomedian.flower.messages.records import as_metrics, to_record
from fl_geomedian.flower.messages.stragglers import with_stragglers
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN
from fl_geomedian.flower.run.overrides import Call
from fl_geomedian.flower.run.session import InnerStep, Session

STEPS = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")
PASSING_OVER = Notice(
    "passing-over-rounds",
    "This loop counts from round 1, so the loaded run passes over its finished rounds with no "
    "replies. A wrapper takes those for real rounds: Flower's for differential privacy add noise "
    "to the loaded model again, or fail. Under a wrapper, write the loop yourself, and start it "
    "from the model that load() returns, in the round after the one that it returns",
)


class MessageSession(Session):
    """The session of a strategy from `flwr.serverapp`."""

    fedavg, methods = FedAvg, ("start", *STEPS)
    node_source = "grid", ("get_node_ids",)
    # If set, this is called with the Grid and the messages of each round of training.
    prepare_messages: Callable[[Any, list[Message]], None] | None = None

    def start(self, call: Call) -> Any:
        first, evaluate = call["initial_arrays"], call["evaluate_fn"]
        self.open(first if isinstance(first, ArrayRecord) else None, call["num_rounds"])
        self.journal.will_close, self._unaggregated = True, None
        call["grid"] = guarded(call["grid"])
        if self.dispatch.backlog:
            call["grid"] = with_stragglers(call["grid"], self._awaited)
        if self.position.resuming and isinstance(first, ArrayRecord):
            call["initial_arrays"] = self._newest()
        if self.position.resuming and callable(evaluate):

            def unless_past(server_round: int, arrays: ArrayRecord) -> Any:
                past = self.position.is_past(TRAIN, server_round)
                return None if past else evaluate(server_round, arrays)

            call["evaluate_fn"] = unless_past
        try:
            result = call()
            self.check_aggregated()
            return result
        finally:
            self.journal.close()

    def configure_train(self, call: Call) -> list[Message]:
        if "start" not in self.running and self.position.is_past(TRAIN, call["server_round"]):
            self.journal.say(PASSING_OVER)
        grid = call["grid"]
        messages = self.configure(TRAIN, call, call["arrays"], lambda: grid.get_node_ids())
        if self.prepare_messages:
            self.prepare_messages(grid, messages)
        return messages

    def configure_evaluate(self, call: Call) -> list[Message]:
        return self.configure(EVALUATE, call, call["arrays"], lambda: call["grid"].get_node_ids())

    def aggregate_train(self, call: Call) -> Any:
        if self.position.is_past(TRAIN, call["server_round"]):
            return self._newest(), None
        return self.aggregate(TRAIN, call, _listed(call))

    def aggregate_evaluate(self, call: Call) -> Any:
        if self.position.is_past(EVALUATE, call["server_round"]):
            return None
        return self.aggregate(EVALUATE, call, _listed(call))

    def train_records(
        self, server_round: int, replies: Iterable[Message], inner_step: InnerStep | None = None
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The next model or else the last, which keeps it in the run's result, and the metrics."""
        _, metrics = self.train(server_round, list(replies), inner_step)
        return self._newest(), as_metrics(metrics)

    def _awaited(self) -> list[Any]:
        return self.dispatch.backlog.awaited() if self.dispatch.backlog else []

    def _newest(self) -> ArrayRecord:
        return to_record(self.coordinator.model or {})


def _listed(call: Call) -> list[Message]:
    call["replies"] = replies = list(call["replies"])
    return replies
