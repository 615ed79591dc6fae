"""A round of training or evaluation, the same in both of Flower's APIs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from logging import INFO, WARNING
from typing import Any

from flwr.common import log

from fl_geomedian.aggregate.baseline import Plan, Roles
from fl_geomedian.aggregate.coordinator import Aggregate, Aggregator
from fl_geomedian.aggregate.journal import Journal
from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.screening import (
    FAILURES,
    UNKNOWN,
    BadReply,
    Model,
    Reply,
    Screened,
    node_names,
    screen,
)
from fl_geomedian.aggregate.weighting import named_in, weights_of
from fl_geomedian.checks.quoting import first_few, quoted
from fl_geomedian.flower.round.backlog import Backlog
from fl_geomedian.flower.round.metrics import average, average_metrics, common_metrics
from fl_geomedian.flower.round.optimiser import LOST_STEP, Overflow, ServerOptimiser
from fl_geomedian.flower.round.translation import EVALUATE, TRAIN, Translation
from fl_geomedian.flower.round.validation import validation_loss
from fl_geomedian.lora.keys import OTHER_BASES
from fl_geomedian.model.weights import TIE

Metrics = dict[str, Any]
# Puts the inner strategy at a start, and has it aggregate one reply with the round's metrics.
InnerStep = Callable[[Reply, Metrics, Model | None], tuple[Model | None, Metrics]]
_STILL = (
    "The median of round {} changes nothing: nodes sent the model back as they got it. "
    "Check that clients train, and reply with what they have trained"
)
_MOSTLY_CUT = 0.5  # A warning tells when the awaited nodes leave less of a step than this.
_WITHOUT_WAITING = (
    "Give the nodes more time or, if at most f are malicious, set min_good_replies to 2f + 1, "
    "and rounds no longer wait for the others"
)
_STEP_CUT = (
    "The step of round {} is cut to {:.0%}, because the awaited nodes {} count as not having "
    "moved, and less than half of all the weight went farther that way. " + _WITHOUT_WAITING
)
_UNDER_HALF = (
    "the good replies hold only {:.0%} of the weight, and max_staleness needs half, because the "
    "first to reply may be malicious. The nodes {} are missing. " + _WITHOUT_WAITING
)
_DOWN = (
    "The nodes {} have been silent for more than max_staleness rounds, and are no longer awaited. "
    "Until they reply in time, the bound needs malicious nodes to be a minority without them. "
    "If they are only slow, raise max_staleness"
)
_NOT_DELTAS = (
    "With deltas=True the replies are added to the model, but they look like the model itself. "
    "If clients send whole models, leave deltas out"
)
_FOLLOWED = "Most nodes reply in a layout that is not the server's: {}. The model follows them"
_DISCARDED = (
    "Most nodes have trained {}, which trained_keys leaves out, so that training is thrown away. "
    "To keep it, add those keys to trained_keys"
)
_REWEIGHED = (
    'The subclass changes the replies\' numbers of examples, but under weighting="equal" each node '
    'has one vote. For its weights to count, pass weighting="reported"'
)
_UNKNOWN_IDS = (
    "node_weights or trusted_nodes names {}, but no such node is connected. Check the ids: without "
    "Flower's node authentication, a node that restarts gets a new one"
)
_MEDIANS = (
    "Clients' metrics are reported as medians, one vote a node, which can lie far from FedAvg's "
    'weighted means. For those, pass metrics="mean"'
)


class Rounds:
    """Remembers what was sent, and judges what comes back."""

    def __init__(
        self, api: Translation, aggregator: Aggregator, optimiser: ServerOptimiser | None = None
    ) -> None:
        self.api, self.aggregator, self.optimiser = api, aggregator, optimiser
        if optimiser and optimiser.active and self.options.lora:
            raise ValueError(
                "lora=True goes with no server optimiser: the factors turn from round to round, "
                "which spoils its momentum. Use GeoMedian, or wrap FedAvg or FedProx"
            )
        self.model: Model | None = None  # the newest that the strategy has seen or made
        self.trainings = 0  # calls of `train`
        self.reset()

    @property
    def options(self) -> Options:
        """The aggregator holds them."""
        return self.aggregator.options

    def reset(self) -> None:
        """Forget the last run."""
        self.journal = Journal(self.options)
        self.roles: Roles | None = None  # as of the last round that was aggregated
        self._sent: dict[str, tuple[int, list[Any]]] = {}  # by stage: a round, and its addresses
        self._offered: dict[Any, float | None] = {}  # by node, the claims that a subclass was given
        self._down: set[Any] = set()  # The nodes that a warning has called no longer awaited.
        self._missed: set[str] = set()  # the operator's ids that a warning has named
        self.plan = Plan({}, replace(self.options, trained_keys=None), None)
        self.backlog = Backlog(self.api, self.options.max_staleness)
        self.aggregator.restore({})

    def summary(self) -> None:
        """Log the options that are not at their defaults, in the manner of Flower's strategies."""
        changed = self.options.changed()
        if self.optimiser and self.optimiser.bypass:
            changed["bypass"] = self.optimiser.bypass
        settings = ", ".join(f"{name}={value!r}" for name, value in changed.items())
        log(INFO, "\t├──> Geometric median: %s", settings or "default settings")

    def admit(self, connected: Callable[[], Iterable[Any]]) -> None:
        """Hear of the nodes that are connected, and name once each id that fits none of them."""
        self.aggregator.admit(connected)
        named = named_in(self.options.node_weights, self.options.trusted_nodes) - self._missed
        if named and (absent := named - set(map(str, connected()))):
            self._missed |= absent
            log(WARNING, "%s", _UNKNOWN_IDS.format(first_few([quoted(k) for k in sorted(absent)])))

    def begin(self, model: Model, nodes: int) -> None:
        """Keep the model that `nodes` clients are about to train."""
        self.journal.measure_move()
        if self.options.lora and not model:
            raise ValueError("lora=True takes the result's rank from a first model: give one")
        self.model, self.plan = model, Plan(model, self.options, self.roles)
        if self.optimiser:
            self.plan.matching(self.optimiser.bypass, "bypass")  # a slip fails before training

    def expect(self, stage: str, server_round: int, sent: Sequence[Any]) -> None:
        """Keep track of the instructions that go out."""
        self._sent[stage] = server_round, (addresses := self.api.addresses(sent))
        if stage == TRAIN and self.options.max_staleness:
            self.backlog.add(server_round, addresses, self.plan.start)

    @contextmanager
    def offering(self, stage: str, server_round: int, replies: Any) -> Iterator[bool]:
        """While a subclass holds these replies, to pass on or not. Says if there are any."""
        answers = self.api.answers(replies, self._addresses(stage, server_round))
        for node, raw in answers:
            if not isinstance(raw, BadReply) and self._offered.setdefault(node) is None:
                with suppress(BadReply):
                    self._offered[node] = self.api.claim(raw)
        try:
            yield bool(answers)
        finally:
            self._offered = {}

    def train(
        self, server_round: int, replies: Any, inner_step: InnerStep | None = None
    ) -> tuple[Model | None, Metrics]:
        """The next model, or None where the last must stay, and the round's metrics."""
        plan, self.trainings = self._plan_for(server_round), self.trainings + 1
        screened = self._screen(TRAIN, server_round, replies, partial(self._read_update, plan))
        plan.follow_majority(screened)
        lossy = plan.loses_steps(screened)
        screened.sift(plan.conform, screened.good)
        if self.options.max_staleness:
            self._allow_for_late_replies(server_round, plan, screened)
        own, found = self.options.validation_loss, None
        if not screened.veto:
            loss = None if own is None else partial(validation_loss, own, self.api, self.journal)
            found = self.aggregator.aggregate(server_round, plan, screened, loss)
        model, metrics, failure = None, dict(screened.counts()), self.journal.shortfall(screened)
        if found:
            self._warn_of_lost_work(server_round, plan, screened, found, lossy)
            metrics = self._metrics(TRAIN, screened) | metrics | found.metrics
            model, failure = plan.next_model(found.median), ""
            if inner_step:
                model, failure = self._step(plan, screened, model, metrics, inner_step)
        if model is not None:
            self.roles = plan.roles
            if plan.change:
                self.journal.once(WARNING, plan.change, _FOLLOWED.format(plan.change))
        self.model = plan.model if model is None else model
        self.journal.record(server_round, screened, found, failure)
        self.journal.note_move(server_round, plan.model, self.model)
        return model, metrics if screened.asked or screened.banned else {}

    def _allow_for_late_replies(self, server_round: int, plan: Plan, screened: Screened) -> None:
        """Rebase the late replies, and give the missing nodes their weight."""
        for node in screened.ages.keys() & screened.good.keys():
            sent_in, deltas = server_round - screened.ages[node], self.options.deltas
            rebase = partial(self.backlog.rebased, sent_in=sent_in, plan=plan, deltas=deltas)
            screened.sift(rebase, [node])
        # Weights depend on who is left, so this cannot wait for the solver to find NaN.
        plan.adopt_masks(screened)
        screened.sift(plan.check_finite, screened.good)
        if self.options.min_good_replies or not screened.good:
            return
        down = self.backlog.note_missing(server_round, screened)
        if not self._down.issuperset(down):
            log(WARNING, "%s", _DOWN.format(node_names(down)))
        self._down = (self._down - screened.good.keys()).union(down)
        arrived = self.options.share_of(screened, screened.good)
        if arrived < 0.5 - TIE and not screened.veto:
            screened.veto = _UNDER_HALF.format(arrived, node_names(screened.missing))

    def _warn_of_lost_work(
        self, server_round: int, plan: Plan, screened: Screened, found: Aggregate, lossy: bool
    ) -> None:
        once, median = partial(self.journal.once, WARNING), found.median
        if lossy or plan.loses_change(median):
            once("rounding", LOST_STEP)
        elif found.step_left < _MOSTLY_CUT:
            awaited = node_names(sorted(screened.awaited))
            log(WARNING, "%s", _STEP_CUT.format(server_round, found.step_left, awaited))
        elif plan.stands_still(median):
            once("still", _STILL.format(server_round))
        elif self.roles is None and plan.takes_models_for_changes(median):
            once("deltas", _NOT_DELTAS)
        if plan.cancels_adapters(screened, median):
            once("lora", f"In round {server_round}, {OTHER_BASES}")
        if keys := plan.discarded(screened):
            once(repr(keys), _DISCARDED.format(first_few([quoted(key, 200) for key in keys])))
        claims = ((self._offered.get(node), r.examples) for node, r in screened.good.items())
        if self.options.weighting == "equal" and any(old and old != new for old, new in claims):
            once("weights", _REWEIGHED)

    def _step(
        self, plan: Plan, screened: Screened, median: Model, metrics: Metrics, step: InnerStep
    ) -> tuple[Model | None, str]:
        """The inner strategy's model, or why there is none. Its metrics replace `metrics`."""
        averages = self.api.reported(self.averages(screened)[1] | metrics)

        def run(start: Model | None, arrays: Model) -> Model | None:
            reply = replace(next(iter(screened.good.values())), arrays=arrays, metrics=averages)
            model, changed = step(reply, dict(metrics), start)
            metrics.clear()
            metrics.update(changed)
            return model

        assert self.optimiser
        try:
            model = self.optimiser.step(plan, median, run, self.journal)
        except Overflow as overflow:
            return None, str(overflow)
        return model, "the inner strategy returned none" if model is None else ""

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
        replies = list(screened.good.values())
        examples = screened.claims() if self.options.metrics == "mean" else None
        losses = [reply.loss for reply in replies if reply.loss is not None]
        loss = average(losses, examples) if losses else None
        return loss, average_metrics([reply.metrics for reply in replies], examples)

    def _plan_for(self, server_round: int) -> Plan:
        remedy = f"call super().{self.api.configure_name} in each round"
        if self._addresses(TRAIN, server_round) is not None:
            again = server_round in self.journal.reports  # as for each of several subgroups
            return Plan(self.plan.model, self.options, self.roles) if again else self.plan
        if self.model is None:
            raise RuntimeError(f"replies are screened against the server's model: {remedy}")
        self.journal.once(
            WARNING,
            "unconfigured",
            f"The strategy did not see the model of round {server_round}, and takes it to be the "
            f"last that it knows. If that is not so, {remedy}",
        )
        return Plan(self.model, self.options, self.roles)

    def _addresses(self, stage: str, server_round: int) -> list[Any] | None:
        configured, addresses = self._sent.get(stage, (None, None))
        return addresses if configured == server_round else None

    def _screen(
        self, stage: str, server_round: int, replies: Any, read: Callable[[Any], Reply]
    ) -> Screened:
        addresses = self._addresses(stage, server_round)
        ages, awaited = {}, []
        if stage == TRAIN and self.options.max_staleness and addresses is not None:
            awaited = self.backlog.awaited()
            aged = self.backlog.answers(server_round, replies)
            answers, ages = [(node, raw) for node, raw, _ in aged], {id(r): k for _, r, k in aged}
        else:
            answers = self.api.answers(replies, addresses)
        asked = {node for node, _ in answers}
        if addresses is not None:  # nodes whose replies a subclass held back are not silent
            late = {node for node, raw in answers if ages.get(id(raw))}
            expected = self.api.asked(addresses) | set(map(self.api.node_at, awaited)) | late
            asked = expected - (self._offered.keys() - asked)
        weights = weights_of(self.options.node_weights, asked - {UNKNOWN})
        banned = {node for node, weight in weights.items() if not weight}
        screened = screen([pair for pair in answers if pair[0] not in banned], asked - banned, read)
        screened.weights, screened.banned = weights, sorted(banned)
        screened.ages = {
            k: ages[id(r.raw)] for k, r in screened.good.items() if ages.get(id(r.raw))
        }
        screened.veto = self.api.veto([raw for node, raw in answers if node not in banned])
        return screened

    def _read_update(self, plan: Plan, raw: Any) -> Reply:
        if not (self.api.by_position and plan.frozen):
            return self.api.read(TRAIN, raw, plan.frozen)
        reply, layout = self.api.read(TRAIN, raw, ()), plan.roles.layout
        if len(reply.arrays) == len(layout):  # only the trained arrays, in their order
            return replace(reply, arrays=dict(zip(layout, reply.arrays.values(), strict=True)))
        if len(reply.arrays) == len(plan.model):
            arrays = {key: reply.arrays[key] for key in layout}
            return replace(reply, arrays=arrays, unused=self.api.data_of(raw[1].parameters))
        remedy = "Clients must send the whole model, or just the arrays in trained_keys."
        raise BadReply(f"it holds {len(reply.arrays)} arrays, not {len(layout)}", remedy)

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
            self.journal.once(INFO, "metrics", _MEDIANS)
        return self.api.reported(self.averages(screened)[1])


def _regular(replies: Sequence[Reply]) -> list[Reply]:
    """The replies that hold all the metrics that most hold, with their other metrics removed."""
    common = common_metrics([reply.metrics for reply in replies])
    keys = set().union(*common)
    pairs = zip(replies, common, strict=True)
    return [replace(reply, metrics=own) for reply, own in pairs if own.keys() == keys]
