"""The rounds of a training run. `Aggregator` and the Flower strategies are adapters over this."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from fl_geomedian.aggregate.api import NOT_CONVERGED
from fl_geomedian.aggregate.baseline import Baseline, Settled
from fl_geomedian.aggregate.conforming import check_finite, conform
from fl_geomedian.aggregate.diagnostics import diagnose
from fl_geomedian.aggregate.engine import Engine, WholeModelRule
from fl_geomedian.aggregate.journal import Journal
from fl_geomedian.aggregate.lateness import Attendance, corrected, rebased
from fl_geomedian.aggregate.negotiation import follow_layout, follow_masks
from fl_geomedian.aggregate.node_options import named_in, names_of
from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.reporting import report_of
from fl_geomedian.aggregate.round_report import Proposal, RoundReport
from fl_geomedian.aggregate.screening import Screened, node_names
from fl_geomedian.aggregate.tracking import as_reply, next_average
from fl_geomedian.aggregate.validation import call_loss
from fl_geomedian.aggregate.weighting import believed_sizes, reply_weights
from fl_geomedian.checks.notices import Notice
from fl_geomedian.defences.rule import NOT_ROBUST, Context, Rule, make_rule
from fl_geomedian.model.codecs import Batch, Codec, MemoryOrderCodec
from fl_geomedian.model.layout import Model, loses_steps
from fl_geomedian.model.lora_codec import GlobalLoraCodec
from fl_geomedian.model.weights import NoPointLeft

KIND, FORMAT = "saved run", 3
LAYOUT_FOLLOWED = Notice(
    "layout-followed",
    "Most nodes reply in a layout that is not the server's: {change}. The model follows them",
)
UNKNOWN_NODES = Notice(
    "unknown-nodes",
    "An option names {nodes}, but no such node is connected. Check the ids in node_weights, "
    "node_sizes and trusted_nodes: without Flower's node authentication, a node that restarts gets "
    "a new one",
    once=False,
)
NODES_DOWN = Notice(
    "nodes-down",
    "The nodes {nodes} have been silent for more than max_staleness rounds, and are no longer "
    "awaited. Until they reply in time, the bound needs malicious nodes to be a minority without "
    "them. If they are only slow, raise max_staleness",
    once=False,
)
WEIGHTS_NOT_LOADED = Notice(
    "weights-not-loaded", "The saved run had node_weights, and this has none: no one is banned"
)
ToUser = Callable[[Model], Any]  # This gives a model the form that the user's functions take.


class Coordinator:
    """Holds a run's state. A round is `begin`, then `propose`, then `commit`."""

    def __init__(self, options: Options, logger: str, rule: Rule | None = None) -> None:
        self.options, self._logger = options, logger
        self.rule = rule or make_rule(options)
        self.model: Model | None = None  # This is the newest model that the run has seen or made.
        # This replaces a round's report where the replies are not the nodes' own updates.
        self.revise_report: Callable[[RoundReport, Screened], RoundReport] | None = None
        self.reset()

    def reset(self) -> None:
        """Forget the last run."""
        self.journal = Journal(self.options, self._logger)
        self.round = 0  # This is the last round that was trained.
        self._settled: Settled | None = None
        self._attendance = Attendance()
        self._unknown: set[str] = set()  # A warning has named these ids of the operator's.
        self._loaded_with_weights = False
        self.rule.restore({})

    def admit(self, connected: Callable[[], Iterable[Any]]) -> None:
        """Learn which nodes are connected, and name once each id that fits none of them."""
        self.rule.admit(connected)
        if self._loaded_with_weights and self.options.node_weights is None:
            self.journal.say(WEIGHTS_NOT_LOADED)
        self._loaded_with_weights = False
        named = named_in(self.options.node_weights, self.options.trusted_nodes)
        named = named.union(map(str, self.options.node_sizes or ())) - self._unknown
        absent = named - set(map(str, connected())) if named else set()
        if absent:
            self._unknown |= absent
            self.journal.say(UNKNOWN_NODES, nodes=node_names(absent))

    def begin(self, model: Model) -> Baseline:
        """Take the global model that clients are about to train."""
        self.journal.moves()
        baseline = Baseline.of(model, self.options, self._settled)
        self.model = model
        return baseline

    def propose(
        self, number: int, baseline: Baseline, screened: Screened, to_user: ToUser
    ) -> Proposal:
        """Drop the replies that do not fit the baseline, and aggregate the rest."""
        options = self.options
        if not self.rule.is_robust:
            self.journal.say(NOT_ROBUST, name=self.rule.name)
        baseline = follow_layout(baseline, screened, options)
        steps_rounded = _rounds_steps_away(baseline, screened)
        screened.sift(partial(conform, baseline.schema, options.scale_at))
        if options.max_staleness:
            screened.sift(partial(rebased, baseline))
        if self._must_know_who_is_finite(screened):
            baseline = follow_masks(baseline, screened)
            screened.sift(partial(check_finite, baseline.schema))
        if options.max_staleness and not options.min_good_replies and screened.good:
            down = self._attendance.take(number, screened, options)
            if down:
                self.journal.say(NODES_DOWN, nodes=node_names(down))

        proposal = Proposal(number, baseline, screened, steps_rounded=steps_rounded)
        if not self.journal.shortfall(screened):
            proposal = corrected(self._aggregate(proposal, to_user), options)
        self.journal.log_drops(screened)
        diagnose(proposal, options, self.journal)
        return proposal

    def commit(self, proposal: Proposal, model: Model | None, failure: str = "") -> None:
        """End a round with its model, or else with why it has none. May raise `RunStopped`."""
        baseline = proposal.baseline
        if model is None:
            failure = failure or self.journal.shortfall(proposal.screened)
        else:
            self._settled = Settled(baseline.schema, baseline.replaced)
            if baseline.change:
                self.journal.say(LAYOUT_FOLLOWED, topic=baseline.change, change=baseline.change)
        self.model = baseline.model if model is None else model
        self.round = proposal.number
        self.journal.record(proposal, failure)
        self.journal.note_move(proposal.number, baseline.model, self.model)

    def state(self) -> dict[str, Any]:
        """What a saved run holds."""
        if self.model is None:
            raise ValueError("there is no run to save, because no model has been seen yet")
        return {
            "round": self.round,
            "model": self.model,
            "roles": self._settled.state() if self._settled else None,
            "aggregator": self.rule.state(),
            "journal": self.journal.state(),
            "attendance": self._attendance.state(),
            "weighted": bool(self.options.node_weights),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Undo `state`, in any format. If that raises an error, nothing has changed."""
        model, number = dict(state["model"]), int(state["round"])
        settled = Settled.restored(state["roles"]) if state["roles"] else None
        journal, attendance = Journal(self.options, self._logger), Attendance()
        journal.restore(state["journal"])
        if "attendance" in state:
            attendance.restore(state["attendance"])
        self.rule.restore(dict(state["aggregator"]))
        self.model, self.round, self._settled = model, number, settled
        self.journal, self._attendance, self._unknown = journal, attendance, set()
        self._loaded_with_weights = bool(state.get("weighted"))

    def _must_know_who_is_finite(self, screened: Screened) -> bool:
        """The solver meets any NaN on its own passes, which spares clean rounds a separate one.

        That is too late where the weights depend on who is left, or the round fails in any case.
        """
        return (
            (self.options.weighting == "capped" and not self.options.separates_sizes)
            or bool(self.options.max_staleness)
            or isinstance(self.rule, WholeModelRule)
            or len(screened.good) < self.options.quorum(len(screened.asked))
        )

    def _aggregate(self, proposal: Proposal, to_user: ToUser) -> Proposal:
        """Run the engine. The proposal comes back as it was if too few replies are finite."""
        baseline, screened, rule = proposal.baseline, proposal.screened, self.rule
        nodes, weights = list(screened.good), reply_weights(self.options, screened)
        average = as_reply(rule.memory, baseline) if rule.tracks_average else None
        engine = Engine(Batch(screened.models(), baseline.origin, average), self._codecs(baseline))
        try:
            context = self._context(proposal, nodes, to_user)
            outcome = engine.run(baseline.schema, rule, weights, context)
            not_finite = [nodes[index] for index in outcome.result.excluded]
        except NoPointLeft:
            outcome, not_finite = None, nodes
        if 2 * len(not_finite) > len(screened.asked):
            with_masks = follow_masks(baseline, screened)
            if with_masks is not baseline:
                return self._aggregate(replace(proposal, baseline=with_masks), to_user)
        screened.sift(partial(check_finite, baseline.schema), not_finite)
        if outcome is None or self.journal.shortfall(screened):
            return proposal

        if rule.tracks_average:
            rule.memory.average = next_average(rule.memory, baseline, self.options)
        result, metrics = outcome.result, dict(outcome.metrics)
        if self.options.lora:
            metrics["geomedian-lora-cut"] = result.cut
        if not result.converged:
            progress = {"residual": result.residual, "iterations": result.iterations}
            self.journal.say(NOT_CONVERGED, tol=self.options.tol, **progress)
        for notice, fields in outcome.notices:
            self.journal.say(notice, **fields)
        report = report_of(outcome, engine.batch, baseline.schema, rule, nodes, weights)
        if self.revise_report:
            report = self.revise_report(report, screened)
        return replace(proposal, aggregate=result.median, report=report, metrics=metrics)

    def _codecs(self, baseline: Baseline) -> list[Codec]:
        if not self.options.lora:
            return [MemoryOrderCodec()]
        pairs, per_layer = baseline.schema.pairs, self.options.per_layer
        return [GlobalLoraCodec(pairs, self.options.scale_at, None, per_layer), MemoryOrderCodec()]

    def _context(self, proposal: Proposal, nodes: list[Any], to_user: ToUser) -> Context:
        baseline, user_loss = proposal.baseline, self.options.validation_loss

        def loss(aggregate: Model) -> float:
            assert user_loss is not None
            return call_loss(user_loss, to_user(baseline.next_model(aggregate)), self.journal)

        trusted, screened = names_of(self.options.trusted_nodes), proposal.screened
        return Context(
            clients=nodes,
            round=proposal.number,
            trusted={node for node in nodes if str(node) in trusted} if trusted else (),
            sizes=believed_sizes(self.options, screened),
            reported_sizes={node: reply.examples for node, reply in screened.good.items()},
            knows_origin=baseline.origin is not None,
            loss=None if user_loss is None else loss,
        )


def _rounds_steps_away(baseline: Baseline, screened: Screened) -> bool:
    """Whether conforming the replies to the schema's dtypes will spoil most nodes' steps."""
    if not baseline.deltas and baseline.start is None:
        return False
    start = None if baseline.deltas else baseline.start
    return loses_steps(screened.models(), dict(baseline.schema.layout), start, len(screened.asked))
