"""FedAvg with the geometric median in place of the mean."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Never

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from fl_geomedian.aggregate.node_options import NodeWeights
from fl_geomedian.aggregate.options import Average, Options, Weighting
from fl_geomedian.flower.messages.records import MetricsFunction, Records, as_metrics
from fl_geomedian.flower.messages.session import MessageSession
from fl_geomedian.flower.run.caveats import passed_over
from fl_geomedian.flower.run.strategy import MedianStrategy, refuse_unknown


class GeoMedian(MedianStrategy, FedAvg):
    """Aggregate by the geometric median, and drop replies that do not fit the server's model.

    It takes every argument of `FedAvg`, and the options below. Each can be read back as an
    attribute.

    Parameters
    ----------
    defence : "median", "filter" or "monitor" (default: "median")
        The exact geometric median; or, as we recommend, the mean by size of the updates that pass
        the filter's tests, kept near that median; or FedAvg's mean, which is not robust, with a
        report of what the filter would have done.
    validation_loss : function from a model to a float, optional
        A loss on data that you trust, which the filter uses as further evidence. It gets the model
        as `evaluate_fn` does.
    node_sizes : mapping from an id to a number of examples, optional
        Sizes that you vouch for. The filter uses them in full, in place of the reported ones.
    num_malicious_nodes : int (default: 0)
        How many clients may be Byzantine, if you know. It turns on clipping and mixing in front of
        the median, or the filter's stricter tests, which also take weight from unusual clients.
    weighting : "equal", "capped" or "reported", optional
        Every client has the same weight; or its reported number of examples, within a factor of
        `weight_cap` of the median one; or that number as it is, so one false report takes over.
        The default is "capped" under `defence="filter"`, where it applies to the final mean alone,
        and otherwise "equal".
    weight_cap : float (default: 2.0)
        Fewer than n / (2 * weight_cap) of n clients hold under half of the capped weight.
    node_weights : mapping or function from a node's id to a number, optional
        Multiplies a client's weight. The others have 1, and 0 bans a client.
    trusted_nodes : collection of ids, optional
        The filter clips these clients' updates, and takes no other weight from them.
    min_good_replies : int, optional
        The fewest valid replies needed to change the model. The default is 3 if four or more
        nodes are sampled, 2 if three do, and otherwise 1.
    max_failed_rounds : int, optional
        Raise Flower's `AggregationError` after this many rounds in a row without a new model.
    max_reports : int (default: 10000)
        How many of the latest rounds `reports` keeps.
    deltas : bool (default: False)
        Clients send their change to the model, and not the changed model.
    trained_keys : keys or shell-style patterns, optional
        Clients need send only these arrays. The others stay as they are.
    exclude : keys or shell-style patterns, optional
        These arrays are not part of the distance, and get the median of each value. So do
        integers, masks and BatchNorm's statistics.
    per_layer : bool (default: False)
        Take a separate median for each array.
    lora : bool (default: False)
        Aggregate LoRA's products s * B A, and not the factors. Clients may then differ in rank and
        basis. The result has the global model's rank.
    lora_scale : float or function of the rank (default: 1)
        That s. It matters where it differs by rank, as with `lambda r: 16 / r`.
    max_staleness : int (default: 0)
        A reply up to this many rounds late counts, as a step from the model that it was sent.
    metrics : "median" or "mean" (default: "median")
        Report each metric's median, or FedAvg's weighted mean, which one client can set.
    spectral_filter : bool, optional
        True selects the same filter as `defence="filter"`, with equal weights by default.
    pre_aggregators, bucket_size, seed, tol, max_iterations
        As in `geometric_median`.

    References
    ----------
    Pillutla, Kakade and Harchaoui, Robust Aggregation for Federated Learning, 2022.

    Examples
    --------
    >>> GeoMedian(min_available_nodes=5, defence="filter").defence
    'filter'
    """

    _session_class = MessageSession
    _geomedian: MessageSession

    def __init__(
        self,
        fraction_train: float = 1.0,
        fraction_evaluate: float = 1.0,
        min_train_nodes: int = 2,
        min_evaluate_nodes: int = 2,
        min_available_nodes: int = 2,
        weighted_by_key: str = "num-examples",
        arrayrecord_key: str = "arrays",
        configrecord_key: str = "config",
        train_metrics_aggr_fn: MetricsFunction | None = None,
        evaluate_metrics_aggr_fn: MetricsFunction | None = None,
        *,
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
        super().__init__(
            fraction_train=fraction_train,
            fraction_evaluate=fraction_evaluate,
            min_train_nodes=min_train_nodes,
            min_evaluate_nodes=min_evaluate_nodes,
            min_available_nodes=min_available_nodes,
            weighted_by_key=weighted_by_key,
            arrayrecord_key=arrayrecord_key,
            configrecord_key=configrecord_key,
            train_metrics_aggr_fn=train_metrics_aggr_fn,
            evaluate_metrics_aggr_fn=evaluate_metrics_aggr_fn,
        )
        caveats = passed_over(self, GeoMedian, FedAvg)
        self._geomedian = MessageSession(Records(self), options, caveats)

    def summary(self) -> None:
        """Log the settings."""
        self._geomedian.summary()
        super().summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample as FedAvg does, and keep the model to judge the replies by."""
        sent = super().configure_train(server_round, arrays, config, grid)
        return self._geomedian.begin(server_round, arrays, sent)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Return the median of the good replies, or the previous model if they are too few."""
        self._warn_of_own_attributes()
        return self._geomedian.train_records(server_round, replies)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return the median of each metric over the good replies."""
        screened = self._geomedian.screen_evaluation(server_round, list(replies))
        return as_metrics(self._geomedian.client_metrics.evaluation(screened)[1])
