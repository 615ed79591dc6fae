"""Feed one of Flower's strategies the geometric median in place of the mean."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Never

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, FedAvgM, Result, Strategy

from fl_geomedian.aggregate.node_options import NodeWeights
from fl_geomedian.aggregate.options import Average, Options, Weighting
from fl_geomedian.aggregate.screening import Reply
from fl_geomedian.flower.messages.records import Records, as_metrics, data_of, to_record
from fl_geomedian.flower.messages.session import STEPS, MessageSession
from fl_geomedian.flower.round.arrays import read_model
from fl_geomedian.flower.round.client_metrics import Metrics
from fl_geomedian.flower.round.optimiser import ServerOptimiser
from fl_geomedian.flower.run.caveats import under_robust
from fl_geomedian.flower.run.derived import derived
from fl_geomedian.flower.run.strategy import refuse_unknown
from fl_geomedian.flower.run.wrapping import Wrapper, check_inner
from fl_geomedian.model.layout import Model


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

    Every other option is as in `GeoMedian`.

    Examples
    --------
    >>> from flwr.serverapp.strategy import FedAdam
    >>> Robust(FedAdam(eta=0.01), defence="filter").eta
    0.01
    """

    _session_class, _lent = MessageSession, ("summary", *STEPS)
    _geomedian: MessageSession

    def __init__(
        self,
        inner: FedAvg,
        *,
        bypass: str | Iterable[Any] = (),
        defence: str | None = None,
        validation_loss: Callable[[Any], float] | None = None,
        node_sizes: Mapping[Any, float] | None = None,
        num_malicious_nodes: int = 0,
        weighting: Weighting | None = None,
        weight_cap: float = 2.0,
        node_weights: NodeWeights | None = None,
        trusted_nodes: Iterable[Any] = (),
        min_good_replies: int | None = None,
        max_failed_rounds: int | None = None,
        max_staleness: int = 0,
        metrics: Average = "median",
        max_reports: int = 10_000,
        deltas: bool = False,
        trained_keys: str | Iterable[Any] | None = None,
        exclude: str | Iterable[Any] = (),
        per_layer: bool = False,
        lora: bool = False,
        lora_scale: float | Callable[[int], float] = 1.0,
        spectral_filter: bool | None = None,
        pre_aggregators: str | Sequence[str] | None = None,
        bucket_size: int = 2,
        seed: int = 0,
        tol: float = 1e-6,
        max_iterations: int = 300,
        **unknown: Never,
    ) -> None:
        refuse_unknown(unknown)
        options = Options.among(locals())
        check_inner(inner, FedAvg, "fl_geomedian.flower.legacy.Robust")
        self.inner = inner
        optimiser, caveats = ServerOptimiser(inner, bypass), under_robust(inner, "aggregate_train")
        self._geomedian = MessageSession(Records(inner), options, caveats, optimiser)
        self._geomedian.extra_options["bypass"] = optimiser.bypass

    def start(self, *args: Any, **kwargs: Any) -> Result:
        """Run the inner strategy's `start`, with its arguments, around the robust aggregation."""
        result: Result = type(self.inner).start(self._robust_inner(), *args, **kwargs)
        return result

    def summary(self) -> None:
        """Log the settings."""
        self._geomedian.summary()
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
        self._warn_of_own_attributes()
        step = partial(self._step, server_round)
        return self._geomedian.train_records(server_round, replies, step)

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
            self._geomedian.screen_evaluation(server_round, list(replies)),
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
        averages = MetricRecord({**median.metrics, inner.weighted_by_key: 1})
        content = RecordDict({inner.arrayrecord_key: to_record(median.arrays), "metrics": averages})
        reply = Message(metadata=median.raw.metadata, content=content)  # type: ignore[call-overload]
        arrays, changed = inner.aggregate_train(server_round, [reply])
        return None if arrays is None else read_model(data_of(arrays)), dict(changed or {})
