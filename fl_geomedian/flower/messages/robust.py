"""Feed one of Flower's strategies the geometric median in place of the mean."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Unpack

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, FedAvgM, Result, Strategy

from fl_geomedian.flower.messages.records import Records, as_metrics, data_of, to_record
from fl_geomedian.flower.messages.watcher import STEPS, MessageWatcher
from fl_geomedian.flower.round.aggregator import Aggregator
from fl_geomedian.flower.round.optimiser import ServerOptimiser
from fl_geomedian.flower.round.options import Keywords, read_options
from fl_geomedian.flower.round.rounds import Metrics, Rounds
from fl_geomedian.flower.round.screening import Model, read_model
from fl_geomedian.flower.run.patching import patched
from fl_geomedian.flower.run.wrapping import Wrapper, check_inner


class Robust(Wrapper, Strategy):
    """Screen replies as `GeoMedian` does, and hand `inner` their median as its only reply.

    The inner strategy's own `start` and `aggregate_evaluate` run, and its attributes can be read
    and set on the wrapper.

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

    _watched_methods = ("start", *STEPS)
    _geomedian: MessageWatcher

    def __init__(
        self, inner: FedAvg, *, bypass: str | Iterable[Any] = (), **options: Unpack[Keywords]
    ) -> None:
        check_inner(inner, FedAvg, "fl_geomedian.flower.legacy.Robust")
        self.inner = inner
        self._displaced: dict[str, Any] = {}  # the inner strategy's methods, while ours stand in
        aggregator = Aggregator(read_options(options))
        rounds = Rounds(Records(inner), aggregator, ServerOptimiser(inner, bypass))
        self._geomedian = MessageWatcher(rounds)

    def start(self, *args: Any, **kwargs: Any) -> Result:
        """Run the inner strategy's `start`, with its arguments, around the robust aggregation."""
        if type(self.inner).start is Strategy.start:
            return super().start(*args, **kwargs)
        self._displaced = {name: getattr(self.inner, name) for name in (*STEPS, "summary")}
        try:
            with patched(self.inner, **{name: getattr(self, name) for name in self._displaced}):
                return self.inner.start(*args, **kwargs)  # type: ignore[no-any-return]
        finally:
            self._displaced = {}

    def summary(self) -> None:
        """Log the settings."""
        self._rounds.summary()
        self._inner_method("summary")()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send what the inner strategy sends."""
        return list(self._inner_method("configure_train")(server_round, arrays, config, grid))

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Return the inner strategy's step toward the median, or else the previous model."""
        replies = list(replies)
        step = partial(self._inner_step, server_round, replies)
        return self._geomedian.train(server_round, replies, step)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Send what the inner strategy sends."""
        return list(self._inner_method("configure_evaluate")(server_round, arrays, config, grid))

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return the medians, or what the inner strategy makes of the good replies."""
        screened = self._rounds.screen_evaluation(server_round, list(replies))
        own = partial(self._inner_method("aggregate_evaluate"), server_round)
        return self._evaluate_by_inner(
            screened, FedAvg, own, lambda _, metrics: as_metrics(metrics)
        )

    def _inner_method(self, name: str) -> Any:
        return self._displaced.get(name) or getattr(self.inner, name)

    def _inner_step(
        self,
        server_round: int,
        replies: list[Message],
        metrics: Metrics,
        start: Model | None,
        median: Model,
    ) -> Model | None:
        inner = self.inner
        if start is not None:
            inner.current_arrays = to_record(start) if isinstance(inner, FedAvgM) else start
        own = MetricRecord(self._rounds.api.reported(metrics) | {inner.weighted_by_key: 1})
        content = RecordDict({inner.arrayrecord_key: to_record(median), "metrics": own})
        reply = Message(metadata=replies[0].metadata, content=content)  # type: ignore[call-overload]
        # The user's metrics function has seen the real replies.
        with patched(inner, train_metrics_aggr_fn=lambda *_: MetricRecord(metrics)):
            arrays, changed = self._inner_method("aggregate_train")(server_round, [reply])
        metrics.clear()
        metrics.update(changed or {})
        return None if arrays is None else read_model(data_of(arrays))
