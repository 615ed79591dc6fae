"""Small Flower strategies: around a rule on updates, and before or after any other strategy."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.steps import STEPS
from fl_geomedian.defences.threat import Threat
from fl_geomedian.experiments.attacks.flat import Flattener, arrays_of, with_arrays
from fl_geomedian.flower import Robust, RoundReport
from fl_geomedian.flower.messages.records import Records, data_of, to_record
from fl_geomedian.flower.round.screening import BadReply, Model, read_model
from fl_geomedian.flower.round.translation import TRAIN
from fl_geomedian.model.batch_norm import find_statistics
from fl_geomedian.model.layout import conformed, layout_of, shapes_of
from fl_geomedian.model.weights import coordinate_median

Aggregated = tuple[ArrayRecord | None, MetricRecord | None]


class _OnUpdates(FedAvg):
    """Sees the well-formed, finite replies as updates, without BatchNorm's statistics."""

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
    """Aggregates by a function of the updates. Other arrays get the median of each value.

    The function gets `f` or `num_malicious_nodes`, and `model`, if it names them.
    """

    def __init__(self, rule: Callable[..., Any], hostile: int, **sampling: Any) -> None:
        super().__init__(**sampling)
        self.reports: dict[int, RoundReport] = {}
        self._rule, self._hostile = rule, hostile

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> Aggregated:
        if not (usable := self._usable(replies)):
            return None, None
        models, n = [model for _, model in usable], len(usable)
        hostile = min(self._hostile, (n - 1) // 2)
        offered = {"f": hostile, "num_malicious_nodes": hostile, "model": self._flat.origin}
        update = np.asarray(call_with(self._rule, offered, self._flat.updates(models)), float)
        if update.shape != self._flat.origin.shape:
            raise ValueError(
                f"the aggregator must return one update of shape {self._flat.origin.shape}, "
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
        self._inner, self._steps, self._threat = inner, steps, threat

    def _messages(self, *arguments: Any) -> Iterable[Message]:
        return self._inner.configure_train(*arguments)  # type: ignore[no-any-return]

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> Aggregated:
        if not (usable := self._usable(replies)):
            return None, None
        updates: Floats = self._flat.updates([model for _, model in usable])
        weights = np.ones(len(usable))
        threat = replace(self._threat, seed=self._threat.seed + server_round)
        for step in self._steps:
            rows = np.vstack([updates, np.zeros(updates.shape[1])])
            matrix, weights = STEPS[step](rows, weights, threat)
            updates = matrix @ rows
        mixed = []
        for (reply, model), update in zip(usable, updates, strict=False):  # buckets are fewer
            own = {key: v for key, v in self._flat.model(update).items() if key in self._flat.keys}
            content = with_arrays(reply.content, to_record(model | own))
            mixed.append(Message(metadata=reply.metadata, content=content))  # type: ignore[call-overload]
        return self._inner.aggregate_train(server_round, mixed)  # type: ignore[no-any-return]


class Optimised(FedAvg):
    """Hands the result of `inner` to a server optimiser, just as `Robust` hands it the median."""

    def __init__(self, inner: Any, optimiser: FedAvg) -> None:
        super().__init__(fraction_evaluate=0.0)
        self._inner, self._optimiser = inner, Robust(optimiser)

    @property
    def reports(self) -> Mapping[int, RoundReport]:
        """The inner strategy's, if it has any."""
        return getattr(self._inner, "reports", {})

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        alone: Any = SimpleNamespace(get_node_ids=lambda: [1])
        (self._asked,) = self._optimiser.configure_train(server_round, arrays, config, alone)
        return self._inner.configure_train(server_round, arrays, config, grid)  # type: ignore[no-any-return]

    def aggregate_train(self, server_round: int, replies: Iterable[Message]) -> Aggregated:
        arrays, metrics = self._inner.aggregate_train(server_round, replies)
        if arrays is None:
            return None, metrics
        # Flower's strategies turn counters into floats, which would pass for another layout.
        like = read_model(data_of(arrays_of(self._asked.content)))
        model = {key: v.astype(like[key].dtype) for key, v in read_model(data_of(arrays)).items()}
        content = RecordDict(
            {"arrays": to_record(model), "metrics": MetricRecord({"num-examples": 1})}
        )
        reply = Message(content, reply_to=self._asked)
        return self._optimiser.aggregate_train(server_round, [reply])[0], metrics


def call_with(function: Callable[..., Any], offered: Mapping[str, Any], *arguments: Any) -> Any:
    """Call a function, with those of the `offered` keywords that it names."""
    try:
        named = list(inspect.signature(function).parameters)[len(arguments) :]
    except ValueError:  # some that are written in C have no signature
        named = []
    return function(*arguments, **{key: value for key, value in offered.items() if key in named})
