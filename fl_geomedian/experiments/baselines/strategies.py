"""Flower strategies that wrap a rule on updates, or add a step before or after a strategy."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, FedTrimmedAvg, MultiKrum

from fl_geomedian.aggregate.screening import BadReply
from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.pre_aggregation import STEPS
from fl_geomedian.defences.threat import Threat
from fl_geomedian.experiments.attacks.flat import Flattener, arrays_of, with_arrays
from fl_geomedian.experiments.grids import copy_record
from fl_geomedian.flower import Robust, RoundReport
from fl_geomedian.flower.messages.records import Records, data_of, to_record
from fl_geomedian.flower.round.arrays import read_model
from fl_geomedian.flower.round.translation import TRAIN
from fl_geomedian.model.batch_norm import find_statistics
from fl_geomedian.model.layout import Model, conformed, layout_of, shapes_of
from fl_geomedian.model.weights import coordinate_median

Aggregated = tuple[ArrayRecord | None, MetricRecord | None]
# This function trains the global model on the server's data, in the given round.
ServerTraining = Callable[[ArrayRecord, int], ArrayRecord]


def _reported_sizes(usable: Sequence[tuple[Message, Model]]) -> Floats:
    """Return the `num-examples` of each reply, or one if it reports none."""
    sizes = []
    for reply, _ in usable:
        metrics: Any = next(iter(reply.content.metric_records.values()), {})
        sizes.append(metrics.get("num-examples", 1))
    return np.array(sizes, float)


class _OnUpdates(FedAvg):
    """A base class that reads valid, finite replies as updates, without BatchNorm's statistics."""

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        self._model = model = read_model(data_of(arrays))
        self._flat = Flattener(model, model, find_statistics(shapes_of(model), model.__getitem__))
        return self._messages(server_round, arrays, config, grid)

    def _messages(self, *arguments: Any) -> Iterable[Message]:
        return super().configure_train(*arguments)

    def _usable(self, replies: Iterable[Message]) -> list[tuple[Message, Model]]:
        usable, layout = [], layout_of(self._model)
        for reply in replies:
            with suppress(BadReply):
                model = conformed(Records(self).read(TRAIN, reply, ()).arrays, layout)
                if all(map(all_finite, model.values())):
                    usable.append((reply, model))
        return usable


class RuleStrategy(_OnUpdates):
    """Aggregates with a function of the updates. Other arrays get the coordinate-wise median.

    The function receives `f`, `num_malicious_nodes`, `model`, `num_examples` and `server_update`
    if its signature names them.
    """

    def __init__(
        self,
        rule: Callable[..., Any],
        byzantine: int,
        train: ServerTraining | None = None,
        **sampling: Any,
    ) -> None:
        super().__init__(**sampling)
        self.reports: dict[int, RoundReport] = {}
        self._rule = rule
        self._byzantine = byzantine
        self._train = train if "server_update" in _parameter_names(rule) else None
        self._server_update: Floats | None = None

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        messages = super().configure_train(server_round, arrays, config, grid)
        if self._train:
            trained = read_model(data_of(self._train(arrays, server_round)))
            self._server_update = self._flat.updates([trained])[0]
        return messages

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> Aggregated:
        if not (usable := self._usable(replies)):
            return None, None
        models = [model for _, model in usable]
        n = len(usable)
        byzantine = min(self._byzantine, (n - 1) // 2)
        offered = {
            "f": byzantine,
            "num_malicious_nodes": byzantine,
            "model": self._flat.global_vector,
            "num_examples": _reported_sizes(usable),
            "server_update": self._server_update,
        }
        update = np.asarray(call_with(self._rule, offered, self._flat.updates(models)), float)
        if update.shape != self._flat.global_vector.shape:
            raise ValueError(
                f"the aggregator must return one update of shape {self._flat.global_vector.shape}, "
                f"not {update.shape}"
            )
        if (shares := getattr(self._rule, "shares", None)) is not None:
            nodes = [reply.metadata.src_node_id for reply, _ in usable]
            self.reports[server_round] = RoundReport(shares=dict(zip(nodes, shares, strict=True)))
        others = {
            key: coordinate_median(np.stack([model[key] for model in models]), np.ones(n))
            for key in self._model
            if key not in self._flat.keys
        }
        return to_record(self._flat.model(update) | others), None


class PreAggregated(_OnUpdates):
    """Clips, mixes or buckets the updates before `inner` sees them."""

    def __init__(self, inner: Any, steps: Sequence[str], threat: Threat) -> None:
        super().__init__(fraction_evaluate=0.0)
        self._inner = inner
        self._steps = steps
        self._threat = threat

    def _messages(self, *arguments: Any) -> Iterable[Message]:
        return self._inner.configure_train(*arguments)  # type: ignore[no-any-return]

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> Aggregated:
        if not (usable := self._usable(replies)):
            return None, None
        updates: Floats = self._flat.updates([model for _, model in usable])
        bucketed = "bucketing" in self._steps
        weights = _reported_sizes(usable) if bucketed else np.ones(len(usable))
        threat = replace(self._threat, seed=self._threat.seed + server_round)
        for step in self._steps:
            rows = np.vstack([updates, np.zeros(updates.shape[1])])
            matrix, weights = STEPS[step](rows, weights, threat)
            updates = matrix @ rows
        if bucketed:
            self._recount(len(updates))
        mixed = []
        # Bucketing returns fewer updates than there are replies.
        for (reply, model), update, weight in zip(usable, updates, weights, strict=False):
            changed = {
                key: v for key, v in self._flat.model(update).items() if key in self._flat.keys
            }
            content = with_arrays(reply.content, to_record(model | changed))
            if bucketed:  # A bucket weighs as much as its members together.
                for name, metrics in list(content.metric_records.items()):
                    content[name] = copy_record(metrics)
                    content.metric_records[name]["num-examples"] = int(weight)
            mixed.append(Message(metadata=reply.metadata, content=content))  # type: ignore[call-overload]
        return self._inner.aggregate_train(server_round, mixed)  # type: ignore[no-any-return]

    def _recount(self, buckets: int) -> None:
        """Set the inner strategy's counts for buckets, of which each attacker can corrupt one."""
        corrupt = self._threat.among(buckets)
        if isinstance(self._inner, FedTrimmedAvg):
            self._inner.beta = (corrupt + 1e-9) / buckets
        elif type(self._inner) is MultiKrum:  # Krum is a subclass, and keeps selecting one.
            self._inner.num_nodes_to_select = buckets - corrupt


class Optimised(FedAvg):
    """Passes the result of `inner` to a server optimiser, as `Robust` does with the median."""

    def __init__(self, inner: Any, optimiser: FedAvg) -> None:
        super().__init__(fraction_evaluate=0.0)
        self._inner = inner
        self._optimiser = Robust(optimiser)

    @property
    def reports(self) -> Mapping[int, RoundReport]:
        """The inner strategy's reports, if it keeps any."""
        return getattr(self._inner, "reports", {})

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        one_node_grid: Any = SimpleNamespace(get_node_ids=lambda: [1])
        (self._asked,) = self._optimiser.configure_train(
            server_round, arrays, config, one_node_grid
        )
        return self._inner.configure_train(server_round, arrays, config, grid)  # type: ignore[no-any-return]

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> Aggregated:
        arrays, metrics = self._inner.aggregate_train(server_round, replies)
        if arrays is None:
            return None, metrics
        # Flower's strategies turn integer counters into floats, which `Robust` would reject.
        template = read_model(data_of(arrays_of(self._asked.content)))
        model = {
            key: v.astype(template[key].dtype) for key, v in read_model(data_of(arrays)).items()
        }
        content = RecordDict(
            {"arrays": to_record(model), "metrics": MetricRecord({"num-examples": 1})}
        )
        reply = Message(content, reply_to=self._asked)
        return self._optimiser.aggregate_train(server_round, [reply])[0], metrics


def call_with(function: Callable[..., Any], offered: Mapping[str, Any], *arguments: Any) -> Any:
    """Call a function with `arguments`, and with the `offered` keywords that it accepts by name."""
    named = _parameter_names(function)[len(arguments) :]
    return function(*arguments, **{key: value for key, value in offered.items() if key in named})


def _parameter_names(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # Some functions that are written in C have no signature.
        return []
