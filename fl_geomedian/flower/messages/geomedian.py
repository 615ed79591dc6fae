"""FedAvg with the geometric median in place of the mean."""

from collections.abc import Iterable
from typing import Unpack

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from fl_geomedian.aggregate.options import Keywords, read_options
from fl_geomedian.flower.messages.records import MetricsFunction, Records, as_metrics
from fl_geomedian.flower.messages.session import MessageWatcher
from fl_geomedian.flower.round.adapter_aggregator import aggregator_for
from fl_geomedian.flower.round.dispatch import Rounds
from fl_geomedian.flower.run.caveats import passed_over
from fl_geomedian.flower.run.strategy import MedianStrategy


class GeoMedian(MedianStrategy, FedAvg):
    """Aggregate by the geometric median, and drop replies that do not fit the server's model.

    Takes every argument of `FedAvg`, and the keywords below.

    Parameters
    ----------
    weighting : "equal", "capped" or "reported" (default: "equal")
        One vote a client; its claimed examples within a factor `weight_cap` of the median claim;
        or its claim as it stands, which lets one liar outvote all others.
    weight_cap : float (default: 2.0)
        Fewer than n / (2 * weight_cap) of n clients hold under half the capped weight.
    min_good_replies : int, optional
        With fewer, the previous model stays. By default 3, or a majority of the nodes asked
        where that is less, or 1 of two.
    max_failed_rounds : int, optional
        Raise `AggregationError` after so many rounds in a row without a model.
    metrics : "median" or "mean" (default: "median")
        Report each metric's median, or FedAvg's weighted mean, which one liar can set.
    max_reports : int (default: 10000)
        How many of the latest rounds `reports` keeps.
    deltas : bool (default: False)
        Clients send their change to the model, not the changed model.
    trained_keys : keys or shell-style patterns, optional
        Clients send only these arrays. The others stay as they are.
    num_malicious_nodes : int (default: 0)
        How many of a round's nodes may be hostile. It turns on clipping and mixing in front of
        the median, which matter when clients' data differ.
    spectral_filter : bool (default: False)
        Take the mean of the updates that pass some tests, within one spread of the median. Alone,
        it is mild: it acts only on what honest data do not do. With `num_malicious_nodes`, it
        replaces clipping and mixing by stricter tests, which also silence unusual honest nodes.
    validation_loss : function from the model to a float, optional
        The filter then suspects widely, and restores the suspects that lower this loss. It gets
        the model as `evaluate_fn` does, at most 16 times in a round.
    node_weights : mapping or function from node id to weight, optional
        Multiplies a node's vote. Others have 1, and 0 bans: the node then counts in nothing.
    trusted_nodes : node ids, optional
        The filter clips these, and takes no other weight from them.
    max_staleness : int (default: 0)
        A reply up to so many rounds late counts, as a step from the model that it was sent.
    lora : bool (default: False)
        Take the median of LoRA's products s * B A, not of the factors. Clients may then differ in
        rank and basis. The result has the server's rank.
    lora_scale : float or function of the rank (default: 1)
        That s. It matters where it differs by rank, as with `lambda r: 16 / r`.
    pre_aggregators, bucket_size, seed, per_layer, exclude, tol, max_iterations
        As in `geometric_median`. BatchNorm's statistics are always excluded.
    """

    _watcher_class = MessageWatcher
    _geomedian: MessageWatcher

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
        **options: Unpack[Keywords],
    ) -> None:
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
        rounds = Rounds(Records(self), aggregator_for(read_options(options)))
        self._geomedian = MessageWatcher(rounds, passed_over(self, GeoMedian, FedAvg))

    def summary(self) -> None:
        """Log the settings."""
        self._rounds.summary()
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
        return self._geomedian.train(server_round, replies)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return the median of each metric over the good replies."""
        screened = self._rounds.screen_evaluation(server_round, list(replies))
        return as_metrics(self._rounds.evaluation(screened)[1])
