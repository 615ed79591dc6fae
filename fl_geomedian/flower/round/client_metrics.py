"""The metrics of a round, by the user's function or else by robust averages."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fl_geomedian.aggregate.coordinator import Coordinator
from fl_geomedian.aggregate.screening import BadReply, Reply, Screened
from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.flower.round.arrays import FAILURES
from fl_geomedian.flower.round.metrics import average, average_metrics, common_metrics
from fl_geomedian.flower.round.translation import EVALUATE, Translation

Metrics = dict[str, Any]
MEDIANS = Notice(
    "metrics-are-medians",
    "Clients' metrics are reported as medians, with equal weights, which can lie far from FedAvg's "
    'weighted means. For those, pass metrics="mean"',
    logging.INFO,
)
FUNCTION_FAILED = Notice(
    "metrics-function-failed", "The metrics function raised {error}. {outcome}", once=False
)
NO_DICT = Notice(
    "metrics-function-no-dict",
    "The metrics function must return a dict of metrics, but it returned a {kind}. Rounds report "
    "{average}s instead",
)


@dataclass(frozen=True)
class ClientMetrics:
    """Aggregates what the clients report beside their models."""

    api: Translation
    coordinator: Coordinator

    def of_round(self, stage: str, screened: Screened) -> Metrics:
        """By the user's function on the replies as sent; or on the regular ones; or by averages."""
        function = self.api.metrics_function(stage)
        metrics = None if function is None else self._by(function, list(screened.good.values()))
        if metrics is not None:
            return metrics
        if self.coordinator.options.metrics == "median":
            self.coordinator.journal.say(MEDIANS)
        return self.api.reported(self.averages(screened)[1])

    def evaluation(
        self, screened: Screened, chosen: Sequence[Any] | None = None
    ) -> tuple[float | None, Metrics]:
        """The loss and the metrics of the good replies, or of those that a subclass has chosen."""
        counts: Metrics = screened.counts() if screened.asked else {}
        if chosen is not None:
            screened = replace(screened, good={})
            for place, raw in enumerate(chosen):
                with suppress(BadReply):
                    screened.good[place] = self.api.read(EVALUATE, raw, ())
        if screened.veto or not screened.good:
            return None, counts
        return self.averages(screened)[0], self.of_round(EVALUATE, screened) | counts

    def averages(self, screened: Screened) -> tuple[float | None, Metrics]:
        """The median, or on request the mean, of the good replies' losses and of each metric."""
        replies, examples = list(screened.good.values()), None
        if self.coordinator.options.metrics == "mean":
            examples = np.array([reply.examples for reply in replies])
        losses = [reply.loss for reply in replies if reply.loss is not None]
        loss = average(losses, examples) if losses else None
        return loss, average_metrics([reply.metrics for reply in replies], examples)

    def _by(self, function: Callable[[list[Any]], Any], replies: list[Reply]) -> Metrics | None:
        journal, kind_of_average = self.coordinator.journal, self.coordinator.options.metrics
        try:
            metrics = function([reply.raw for reply in replies])
        except FAILURES as error:  # A client's values may be the cause.
            cause = f"{type(error).__name__}: {quoted(error, 200)}"
            try:
                metrics = function(self.api.rewritten(_regular(replies)))
            except FAILURES:
                outcome = f"This round reports {kind_of_average}s instead"
                journal.say(FUNCTION_FAILED, error=cause, outcome=outcome)
                return None
            outcome = "It ran again on only the metrics that most give"
            journal.say(FUNCTION_FAILED, error=cause, outcome=outcome)
        if isinstance(metrics, Mapping):
            return dict(metrics)
        journal.say(NO_DICT, kind=type(metrics).__name__, average=kind_of_average)
        return None


def as_dict(returned: Any) -> Any:
    """What a metrics function has returned as a dict, or as it is if it makes none."""
    if returned is None:
        return {}
    try:
        return dict(returned)
    except (TypeError, ValueError):
        return returned


def _regular(replies: Sequence[Reply]) -> list[Reply]:
    """The replies that hold all the metrics that most hold, with their other metrics removed."""
    common = common_metrics([reply.metrics for reply in replies])
    keys = set().union(*common)
    pairs = zip(replies, common, strict=True)
    return [replace(reply, metrics=metrics) for reply, metrics in pairs if metrics.keys() == keys]
