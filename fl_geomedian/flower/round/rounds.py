"""A round of training or evaluation, the same in both of Flower's APIs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from logging import INFO, WARNING
from typing import Any

import numpy as np
from flwr.common import log

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.flower.round.aggregator import Aggregator
from fl_geomedian.flower.round.journal import Journal
from fl_geomedian.flower.round.layout import difference, layout_of, loses_steps
from fl_geomedian.flower.round.metrics import average, average_metrics, common_metrics
from fl_geomedian.flower.round.optimiser import LOST_STEP, Overflow, ServerOptimiser
from fl_geomedian.flower.round.plan import Plan, Roles
from fl_geomedian.flower.round.screening import FAILURES, BadReply, Model, Reply, Screened, screen
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN, Translation

Metrics = dict[str, Any]
# Puts the inner strategy at a start, and has it aggregate one reply. It may change the metrics.
InnerStep = Callable[[Metrics, Model | None, Model], Model | None]
_STILL = (
    "The median of round {} changes nothing: nodes sent the model back as they got it. "
    "Check that clients train, and reply with what they have trained"
)
_NOT_DELTAS = (
    "With deltas=True the replies are added to the model, but they look like the model itself. "
    "If clients send whole models, leave deltas out"
)


class Rounds:
    """Remembers what was sent, and judges what comes back."""

    def __init__(
        self, api: Translation, aggregator: Aggregator, optimiser: ServerOptimiser | None = None
    ) -> None:
        self.api, self.aggregator, self.optimiser = api, aggregator, optimiser
        self.options = aggregator.options
        self.model: Model | None = None  # the newest that the strategy has seen or made
        self.trainings = 0  # calls of `train`
        self.reset()

    def reset(self) -> None:
        """Forget the last run."""
        self.journal = Journal(self.options)
        self.roles: Roles | None = None  # as of the last round that was aggregated
        self.sent: dict[str, tuple[int, Sequence[Any]]] = {}  # by stage: a round's instructions
        self.at_hand: set[Any] = set()  # nodes whose replies a subclass holds, to pass on or not
        self.plan = Plan({}, replace(self.options, trained_keys=None), None)
        self.aggregator.restore({})

    def summary(self) -> None:
        """Log the options that are not at their defaults, in the manner of Flower's strategies."""
        changed = self.options.changed()
        if self.optimiser and self.optimiser.bypass:
            changed["bypass"] = self.optimiser.bypass
        settings = ", ".join(f"{name}={value!r}" for name, value in changed.items())
        log(INFO, "\t├──> Geometric median: %s", settings or "default settings")

    def begin(self, model: Model, nodes: int) -> None:
        """Keep the model that `nodes` clients are about to train."""
        self.model, self.plan = model, Plan(model, self.options, self.roles)
        if self.optimiser:
            self.plan.matching(self.optimiser.bypass, "bypass")  # a slip fails before training
        self.aggregator.prepare(self.plan, nodes)

    def train(
        self, server_round: int, replies: Any, inner_step: InnerStep | None = None
    ) -> tuple[Model | None, Metrics]:
        """The next model, or None where the last must stay, and the round's metrics."""
        plan, self.trainings = self._plan_for(server_round), self.trainings + 1
        screened = self._screen(TRAIN, server_round, replies, partial(self._read_update, plan))
        plan.follow_majority(screened)
        start, asked = None if self.options.deltas else plan.start, len(screened.asked)
        comparable = self.options.deltas or start is not None
        lossy = comparable and loses_steps(screened.models(), plan.roles.layout, start, asked)
        screened.sift(plan.conform, screened.good)
        found = None if screened.veto else self.aggregator.aggregate(server_round, plan, screened)
        model, metrics, failure = None, dict(screened.counts()), self.journal.shortfall(screened)
        if found:
            metrics = self._metrics(TRAIN, screened) | metrics | found.metrics
            model = plan.next_model(found.median)
            if lossy or plan.loses_change(found.median):
                self.journal.once(WARNING, "rounding", LOST_STEP)
            elif plan.stands_still(found.median):
                self.journal.once(WARNING, "still", _STILL.format(server_round))
            elif self.roles is None and plan.takes_models_for_changes(found.median):
                self.journal.once(WARNING, "deltas", _NOT_DELTAS)
            if self.optimiser and inner_step:
                failure = "the inner strategy returned none"
                try:
                    run = partial(inner_step, metrics)
                    model = self.optimiser.step(plan, model, run, self.journal)
                except Overflow as overflow:
                    model, failure = None, str(overflow)
        if model is not None:
            self._settle(plan)
            failure = ""
        self.model = plan.model if model is None else model
        self.journal.record(server_round, screened, found, failure)
        return model, metrics if screened.asked else {}

    def screen_evaluation(self, server_round: int, replies: Any) -> Screened:
        """Sort the replies to an evaluation. Its `veto` says if there are too few good ones."""
        read = partial(self.api.read, EVALUATE, frozen=())
        screened = self._screen(EVALUATE, server_round, replies, read)
        screened.veto = self.journal.shortfall(screened)
        if screened.veto and screened.asked:
            log(WARNING, "Round %d gives no evaluation: %s", server_round, screened.veto)
        return screened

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
        return self.averages(screened)[0], self._metrics(EVALUATE, screened) | counts

    def averages(self, screened: Screened) -> tuple[float | None, Metrics]:
        """The median, or on request the mean, of the good replies' losses and of each metric."""
        replies, examples = list(screened.good.values()), self._examples(screened)
        losses = [reply.loss for reply in replies if reply.loss is not None]
        loss = average(losses, examples) if losses else None
        return loss, average_metrics([reply.metrics for reply in replies], examples)

    def _examples(self, screened: Screened) -> Any:
        if self.options.metrics == "median":
            return None
        return np.array([reply.examples for reply in screened.good.values()])

    def _plan_for(self, server_round: int) -> Plan:
        remedy = f"call super().{self.api.configure_name} in each round"
        if self._instructions(TRAIN, server_round) is not None:
            return Plan(self.plan.model, self.options, self.roles) if self._used() else self.plan
        if self.model is None:
            raise RuntimeError(f"replies are screened against the server's model: {remedy}")
        self.journal.once(
            WARNING,
            "unconfigured",
            f"The strategy did not see the model of round {server_round}, and takes it to be the "
            f"last that it knows. If that is not so, {remedy}",
        )
        return Plan(self.model, self.options, self.roles)

    def _used(self) -> bool:
        """Whether this round has been aggregated before, as it is for each of several subgroups."""
        return self.sent[TRAIN][0] in self.journal.reports

    def _instructions(self, stage: str, server_round: int) -> Sequence[Any] | None:
        configured, sent = self.sent.get(stage, (None, None))
        return sent if configured == server_round else None

    def answers(self, stage: str, server_round: int, replies: Any) -> list[tuple[Any, Any]]:
        """Each reply with the node that it counts for."""
        return self.api.answers(replies, self._instructions(stage, server_round))

    def _screen(
        self, stage: str, server_round: int, replies: Any, read: Callable[[Any], Reply]
    ) -> Screened:
        sent = self._instructions(stage, server_round)
        answers = self.answers(stage, server_round, replies)
        handed = {node for node, _ in answers}
        asked = handed if sent is None else self.api.asked(sent) - (self.at_hand - handed)
        screened = screen(answers, asked, read)
        screened.veto = self.api.veto(replies)
        return screened

    def _read_update(self, plan: Plan, raw: Any) -> Reply:
        if not (self.api.by_position and plan.frozen):
            return self.api.read(TRAIN, raw, plan.frozen)
        reply, layout = self.api.read(TRAIN, raw, ()), plan.roles.layout
        if len(reply.arrays) == len(layout):  # only the trained arrays, in their order
            return replace(reply, arrays=dict(zip(layout, reply.arrays.values(), strict=True)))
        if len(reply.arrays) == len(plan.model):
            return replace(reply, arrays={key: reply.arrays[key] for key in layout})
        remedy = "Clients must send the whole model, or just the arrays in trained_keys."
        raise BadReply(f"it holds {len(reply.arrays)} arrays, not {len(layout)}", remedy)

    def _settle(self, plan: Plan) -> None:
        if self.roles is None and plan.roles.replaced is not None:
            log(
                WARNING,
                "Most nodes reply in a layout that is not the server's: %s. The model follows "
                "them, and later replies must match",
                difference(layout_of(plan.model), plan.roles.layout),
            )
        self.roles = plan.roles

    def _metrics(self, stage: str, screened: Screened) -> Metrics:
        """By the user's function on the replies as sent; or on the regular ones; or by averages."""
        function, replies = self.api.metrics_function(stage), list(screened.good.values())
        if function is not None:
            try:
                return dict(function([reply.raw for reply in replies]))
            except FAILURES as error:  # a client's values may be the cause
                cause = f"The metrics function raised {type(error).__name__}: {quoted(error, 200)}"
            with suppress(*FAILURES):
                metrics = dict(function(self.api.rewritten(_regular(replies))))
                log(WARNING, "%s. It ran again on only the metrics that most give", cause)
                return metrics
            log(WARNING, "%s. This round reports %ss instead", cause, self.options.metrics)
        if self.options.metrics == "median":
            self.journal.once(
                INFO,
                "metrics",
                "Clients' metrics are reported as medians, one vote a node, which can lie far from "
                'FedAvg\'s weighted means. For those, pass metrics="mean"',
            )
        return self.api.reported(self.averages(screened)[1])


def _regular(replies: Sequence[Reply]) -> list[Reply]:
    """The replies that hold all the metrics that most hold, with their other metrics removed."""
    common = common_metrics([reply.metrics for reply in replies])
    keys = set().union(*common)
    pairs = zip(replies, common, strict=True)
    return [replace(reply, metrics=own) for reply, own in pairs if own.keys() == keys]
