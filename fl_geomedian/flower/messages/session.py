"""Follow the calls that `Strategy.start`, or a loop of the user's, makes in the Message API."""

from collections.abc import Iterable
from logging import WARNING
from typing import Any

from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.serverapp.strategy import FedAvg

from fl_geomedian.flower.messages.pulling import guarded
from fl_geomedian.flower.messages.records import as_metrics, to_record
from fl_geomedian.flower.messages.stragglers import with_stragglers
from fl_geomedian.flower.round.dispatch import InnerStep
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN
from fl_geomedian.flower.run.overrides import Call
from fl_geomedian.flower.run.session import Watcher

STEPS = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")
_PASSING_OVER = (
    "This loop counts from round 1, so the loaded run passes over its finished rounds with no "
    "replies. A wrapper takes those for real rounds: Flower's for differential privacy add noise "
    "to the loaded model again, or fail. Under a wrapper, write the loop yourself, and start it "
    "from the model that load() returns, in the round after the one that it returns"
)


class MessageWatcher(Watcher):
    """See `Watcher`."""

    fedavg, methods = FedAvg, ("start", *STEPS)
    node_source = "grid", "get_node_ids"

    def start(self, call: Call) -> Any:
        run, first, evaluate = self.run, call["initial_arrays"], call["evaluate_fn"]
        run.open(first if isinstance(first, ArrayRecord) else None, call["num_rounds"])
        self.rounds.journal.will_close, self._open = True, None
        call["grid"] = guarded(call["grid"])
        if self.rounds.options.max_staleness:
            call["grid"] = with_stragglers(call["grid"], lambda: self.rounds.backlog.awaited())
        if run.resuming and isinstance(first, ArrayRecord):
            call["initial_arrays"] = self._newest()
        if run.resuming and callable(evaluate):

            def unless_past(server_round: int, arrays: ArrayRecord) -> Any:
                return None if run.is_past(TRAIN, server_round) else evaluate(server_round, arrays)

            call["evaluate_fn"] = unless_past
        try:
            result = call()
            self._check_aggregated()
            return result
        finally:
            self.rounds.journal.close()

    def configure_train(self, call: Call) -> list[Message]:
        if "start" not in self.running and self.run.is_past(TRAIN, call["server_round"]):
            self.rounds.journal.once(WARNING, "passing over", _PASSING_OVER)
        return self.configure(TRAIN, call, call["arrays"], lambda: call["grid"].get_node_ids())

    def configure_evaluate(self, call: Call) -> list[Message]:
        return self.configure(EVALUATE, call, call["arrays"], lambda: call["grid"].get_node_ids())

    def aggregate_train(self, call: Call) -> Any:
        past = self.run.is_past(TRAIN, call["server_round"])
        return (self._newest(), None) if past else self.aggregate(TRAIN, call, _listed(call))

    def aggregate_evaluate(self, call: Call) -> Any:
        past = self.run.is_past(EVALUATE, call["server_round"])
        return None if past else self.aggregate(EVALUATE, call, _listed(call))

    def train(
        self, server_round: int, replies: Iterable[Message], inner_step: InnerStep | None = None
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The next model or else the last, which keeps it in the run's result, and the metrics."""
        _, metrics = self._train(server_round, list(replies), inner_step)
        return self._newest(), as_metrics(metrics)

    def _newest(self) -> ArrayRecord:
        return to_record(self.rounds.model or {})


def _listed(call: Call) -> list[Message]:
    call["replies"] = replies = list(call["replies"])
    return replies
