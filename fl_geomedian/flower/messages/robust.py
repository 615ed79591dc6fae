"""Feed one of Flower's strategies the geometric median in place of the mean."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Unpack

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, FedAvgM, Result, Strategy

from fl_geomedian.aggregate.options import Keywords, read_options
from fl_geomedian.aggregate.screening import Model, Reply, read_model
from fl_geomedian.flower.messages.records import Records, as_metrics, data_of, to_record
from fl_geomedian.flower.messages.session import STEPS, MessageWatcher
from fl_geomedian.flower.round.adapter_aggregator import aggregator_for
from fl_geomedian.flower.round.dispatch import Metrics, Rounds
from fl_geomedian.flower.round.optimiser import ServerOptimiser
from fl_geomedian.flower.run.caveats import under_robust
from fl_geomedian.flower.run.derived import derived
from fl_geomedian.flower.run.wrapping import Wrapper, check_inner


class Robust(Wrapper, Strategy):
    """Screen replies as `GeoMedian` does, and hand `inner` their median as its only reply.

    The inner strategy's own `start` and `aggregate_evaluate` run, and its attributes can be read
    and set on the wrapper. To see each node's reply in `aggregate_train`, subclass `Robust`.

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

    _watcher_class, _lent = MessageWatcher, ("summary", *STEPS)
    _geomedian: MessageWatcher

    def __init__(
        self, inner: FedAvg, *, bypass: str | Iterable[Any] = (), **options: Unpack[Keywords]
    ) -> None:
        check_inner(inner, FedAvg, "fl_geomedian.flower.legacy.Robust")
        self.inner = inner
        aggregator = aggregator_for(read_options(options))
        rounds = Rounds(Records(inner), aggregator, ServerOptimiser(inner, bypass))
        self._geomedian = MessageWatcher(rounds, under_robust(inner, "aggregate_train"))

    def start(self, *args: Any, **kwargs: Any) -> Result:
        """Run the inner strategy's `start`, with its arguments, around the robust aggregation."""
        result: Result = type(self.inner).start(self._robust_inner(), *args, **kwargs)
        return result

    def summary(self) -> None:
        """Log the settings."""
        self._rounds.summary()
        self.inner.summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send what the inner strategy sends."""
        sent = self.inner.configure_train(server_round, arrays, config, grid)
        return self._geomedian.begin(server_round, arrays, sent)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Return the inner strategy's step toward the median, or else the previous model."""
        return self._geomedian.train(server_round, replies, partial(self._step, server_round))

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send what the inner strategy sends."""
        return list(self.inner.configure_evaluate(server_round, arrays, config, grid))

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return the medians, or what the inner strategy makes of the good replies."""
        return self._evaluate_by_inner(
            self._rounds.screen_evaluation(server_round, list(replies)),
            lambda inner, good: inner.aggregate_evaluate(server_round, good),
            lambda _, metrics: as_metrics(metrics),
        )

    def _step(
        self, server_round: int, median: Reply, metrics: Metrics, start: Model | None
    ) -> tuple[Model | None, Metrics]:
        # The user's metrics function has seen the real replies, and is not called again.
        inner = derived(self.inner, {"train_metrics_aggr_fn": lambda *_: MetricRecord(metrics)})
        if start is not None:
            inner.current_arrays = to_record(start) if isinstance(inner, FedAvgM) else start
        own = MetricRecord({**median.metrics, inner.weighted_by_key: 1})
        content = RecordDict({inner.arrayrecord_key: to_record(median.arrays), "metrics": own})
        reply = Message(metadata=median.raw.metadata, content=content)  # type: ignore[call-overload]
        arrays, changed = inner.aggregate_train(server_round, [reply])
        return None if arrays is None else read_model(data_of(arrays)), dict(changed or {})
