"""Follow the calls that `Strategy.start`, or a subclass's own, makes in the Message API."""

from collections.abc import Iterable
from typing import Any

from flwr.app import ArrayRecord, Message, MetricRecord

from fl_geomedian.flower.messages.pulling import guarded
from fl_geomedian.flower.messages.records import as_metrics, to_record
from fl_geomedian.flower.round.rounds import InnerStep
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN
from fl_geomedian.flower.run.watcher import Call, Watcher

STEPS = ("configure_train", "aggregate_train", "configure_evaluate", "aggregate_evaluate")


class MessageWatcher(Watcher):
    """See `Watcher`."""

    model_name = "arrays"

    def start(self, call: Call) -> Any:
        run, first, last_round = self.run, call.get(1, "initial_arrays"), call.get(2, "num_rounds")
        first = first if isinstance(first, ArrayRecord) else None
        run.open(first, last_round if isinstance(last_round, int) else None)
        self.rounds.journal.will_close = True
        if run.resuming and first is not None:
            call.set(1, "initial_arrays", self._newest())
        if run.resuming and callable(evaluate := call.get(6, "evaluate_fn")):

            def unless_past(server_round: int, arrays: ArrayRecord) -> Any:
                return None if run.is_past(TRAIN, server_round) else evaluate(server_round, arrays)

            call.set(6, "evaluate_fn", unless_past)
        if (grid := call.get(0, "grid")) is not None:
            call.set(0, "grid", guarded(grid))
        try:
            return call()
        finally:
            self.rounds.journal.close()

    def configure_train(self, call: Call) -> list[Message]:
        sent = self.configure(TRAIN, call)
        self.rounds.aggregator.admit(lambda: call.get(3, "grid").get_node_ids())
        return sent

    def configure_evaluate(self, call: Call) -> list[Message]:
        return self.configure(EVALUATE, call)

    def aggregate_train(self, call: Call) -> Any:
        past = self.run.is_past(TRAIN, call.round)
        return (self._newest(), None) if past else self.aggregate(TRAIN, call, _listed(call))

    def aggregate_evaluate(self, call: Call) -> Any:
        past = self.run.is_past(EVALUATE, call.round)
        return None if past else self.aggregate(EVALUATE, call, _listed(call))

    def train(
        self, server_round: int, replies: Iterable[Message], inner_step: InnerStep | None = None
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The next model or else the last, which keeps it in the run's result, and the metrics."""
        _, metrics = self.rounds.train(server_round, list(replies), inner_step)
        return self._newest(), as_metrics(metrics)

    def _newest(self) -> ArrayRecord:
        return to_record(self.rounds.model or {})


def _listed(call: Call) -> list[Message]:
    call.set(1, "replies", replies := list(call.get(1, "replies")))
    return replies
