"""Feed one of Flower's strategies the geometric median in place of the mean."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Strategy

from fl_geomedian.flower.aggregator import Aggregator, RoundReport
from fl_geomedian.flower.options import Keywords, read_options
from fl_geomedian.flower.records import data_of, to_record
from fl_geomedian.flower.rounds import Rounds
from fl_geomedian.flower.screening import read_model
from fl_geomedian.flower.wrapping import answering, check_inner
from fl_geomedian.updates.names import read_patterns


class Robust(Strategy):
    """Screen replies as `GeoMedian` does, and hand `inner` their median as its only reply.

    Parameters
    ----------
    inner
        FedAvg, FedAvgM, FedProx, FedAdam, FedYogi or FedAdagrad, or a subclass. It samples the
        nodes, and its metrics functions are used.
    bypass : keys or shell-style patterns
        Arrays that take the median as it is, past the server optimiser. Integer entries and
        BatchNorm's statistics always do.
    **options
        The keywords of `GeoMedian`.
    """

    def __init__(
        self, inner: FedAvg, *, bypass: str | Iterable[Any] = (), **options: Unpack[Keywords]
    ) -> None:
        check_inner(inner, FedAvg, "fl_geomedian.flower.legacy.Robust")
        self.inner = inner
        self._bypass = read_patterns(bypass, "bypass")
        self._rounds = Rounds(inner, Aggregator(read_options(options)))

    @property
    def reports(self) -> Mapping[int, RoundReport]:
        """By round, each node's distance and share, or why its reply was dropped."""
        return self._rounds.aggregator.reports

    def summary(self) -> None:
        """Log the settings."""
        self._rounds.aggregator.summary()
        self.inner.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send what the inner strategy sends."""
        kept = self._for_inner(arrays)
        messages = list(self.inner.configure_train(server_round, kept, config, grid))
        for message in messages:
            if message.content.get(self.inner.arrayrecord_key) is kept:
                message.content[self.inner.arrayrecord_key] = arrays
        return self._rounds.send_train(arrays, messages)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Return the inner strategy's step toward the median, or else the previous model."""
        inner, rounds = self.inner, self._rounds
        median, metrics = rounds.receive_train(server_round, replies)
        if median is None:
            return rounds.previous, metrics
        weight = MetricRecord({inner.weighted_by_key: 1})
        handed = self._for_inner(to_record(median))
        content = RecordDict({inner.arrayrecord_key: handed, "metrics": weight})
        with answering(inner, "train_metrics_aggr_fn", metrics):
            reply = Message(content, reply_to=rounds.sent[0])
            arrays, metrics = inner.aggregate_train(server_round, [reply])
        if arrays is None:
            return rounds.previous, metrics
        optimised = read_model(data_of(arrays))
        model = rounds.aggregator.plan.after_optimiser(median, optimised, self._bypass)
        return rounds.previous if model is None else to_record(model), metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send what the inner strategy sends."""
        messages = self.inner.configure_evaluate(server_round, arrays, config, grid)
        return self._rounds.send_evaluate(messages)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return the median of each metric over the good replies."""
        return self._rounds.receive_evaluate(replies)

    def _for_inner(self, arrays: ArrayRecord) -> ArrayRecord:
        """Scalars as vectors of one, for server optimisers: in Flower 1.22 they fail on scalars."""
        if not hasattr(self.inner, "current_arrays"):
            return arrays
        model, record = read_model(data_of(arrays)), ArrayRecord()
        record.update(arrays)
        record.update(to_record({key: a.reshape(1) for key, a in model.items() if not a.ndim}))
        return record
