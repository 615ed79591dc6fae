"""A round of training or evaluation in the Message API, around any FedAvg's sampling."""

from collections.abc import Iterable
from functools import partial

from flwr.app import ArrayRecord, Message, MetricRecord
from flwr.serverapp.strategy import FedAvg
from flwr.serverapp.strategy.strategy_utils import aggregate_metricrecords

from fl_geomedian.flower.aggregator import Aggregator
from fl_geomedian.flower.records import MetricsFunction, data_of, read_reply, reply_metrics
from fl_geomedian.flower.screening import Model, Screened, screen


class Rounds:
    """Remembers what was sent, and judges what comes back."""

    def __init__(self, sampler: FedAvg, aggregator: Aggregator) -> None:
        self.sampler = sampler
        self.aggregator = aggregator
        self.previous = ArrayRecord()
        self.sent: list[Message] = []
        self._asked: dict[str, set[int]] = {}

    def send_train(self, arrays: ArrayRecord, messages: Iterable[Message]) -> list[Message]:
        """Note the model and who is asked to train it."""
        self.aggregator.begin(data_of(arrays))
        self.previous = ArrayRecord()
        self.previous.update(arrays)
        self.sent = self._note("train", messages)
        return list(self.sent)

    def send_evaluate(self, messages: Iterable[Message]) -> list[Message]:
        """Note who is asked to evaluate."""
        return self._note("evaluate", messages)

    def receive_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[Model | None, MetricRecord | None]:
        """The median, or None where the previous model must stay, and the round's metrics."""
        screened = self._screen("train", replies)
        outcome = self.aggregator.finish(server_round, screened)
        if outcome is None:
            return None, self._counts(screened)
        metrics = self._metrics(screened, self.sampler.train_metrics_aggr_fn)
        metrics.update(outcome.metrics)
        return outcome.median, metrics

    def receive_evaluate(self, replies: Iterable[Message]) -> MetricRecord | None:
        """The round's evaluation metrics."""
        screened = self._screen("evaluate", replies)
        if not self.aggregator.has_quorum(screened):
            return self._counts(screened)
        return self._metrics(screened, self.sampler.evaluate_metrics_aggr_fn)

    def _note(self, stage: str, messages: Iterable[Message]) -> list[Message]:
        messages = list(messages)
        self._asked[stage] = {message.metadata.dst_node_id for message in messages}
        return messages

    def _screen(self, stage: str, replies: Iterable[Message]) -> Screened:
        read = partial(
            read_reply,
            weighted_by_key=self.sampler.weighted_by_key,
            read=self.aggregator.read if stage == "train" else None,
        )
        pairs = ((message.metadata.src_node_id, message) for message in replies)
        return screen(pairs, self._asked.get(stage), read)

    def _metrics(self, screened: Screened, function: MetricsFunction) -> MetricRecord:
        own = None if function is aggregate_metricrecords else function
        metrics = reply_metrics(list(screened.good.values()), self.sampler.weighted_by_key, own)
        return MetricRecord({**metrics, **screened.counts()})

    @staticmethod
    def _counts(screened: Screened) -> MetricRecord | None:
        return MetricRecord({**screened.counts()}) if screened.asked else None
