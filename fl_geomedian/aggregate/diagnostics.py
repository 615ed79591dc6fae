"""The warnings about an aggregated round. Each check looks for one problem, and has one code."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fl_geomedian.aggregate.api import LORA_BASES
from fl_geomedian.aggregate.journal import Journal
from fl_geomedian.aggregate.lateness import remedy_for_waiting
from fl_geomedian.aggregate.node_options import sizes_of
from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.round_report import Proposal
from fl_geomedian.aggregate.screening import Reply, most, node_name, node_names
from fl_geomedian.aggregate.weighting import believed_sizes, reply_weights, total, weights_with
from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.quoting import first_few, quoted
from fl_geomedian.files import npy
from fl_geomedian.lora.keys import first_basis, in_other_bases
from fl_geomedian.model.layout import Model, same_values
from fl_geomedian.model.rounding import rounding_spoils
from fl_geomedian.model.schema import Role
from fl_geomedian.model.weights import TIE, majority_radius

Check = Callable[[Proposal, Model, Options, Journal], None]  # The model is the aggregate.
CHECKS: list[Check] = []


def diagnose(proposal: Proposal, options: Options, journal: Journal) -> None:
    """Log whatever is wrong with a round that has an aggregate."""
    if proposal.aggregate is not None:
        for check in CHECKS:
            check(proposal, proposal.aggregate, options, journal)


def _check(function: Check) -> Check:
    CHECKS.append(function)
    return function


STEP_ROUNDED = Notice(
    "step-rounded",
    "Rounding to the dtype of the server's model swallows much of this round's step. Start from a "
    "model in a wider dtype, such as float32 in place of float16",
)


@_check
def _step_rounded(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    model = proposal.baseline.model
    halves = [key for key in aggregate if options.deltas and aggregate[key].dtype == np.float16]
    sums = ((model[k], model[k].astype("f4") + aggregate[k], aggregate[k].dtype) for k in halves)
    if proposal.steps_rounded or (proposal.step_left >= _MOSTLY_CUT and rounding_spoils(sums)):
        journal.say(STEP_ROUNDED)


STEP_CUT = Notice(
    "step-cut",
    "The step of round {round} is cut to {left:.0%}, because the awaited nodes {nodes} count as "
    "not having moved, and less than half of all the weight went farther that way. {remedy}",
    once=False,
)
_MOSTLY_CUT = 0.5


@_check
def _step_cut(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    if proposal.step_left < _MOSTLY_CUT:
        journal.say(
            STEP_CUT,
            round=proposal.number,
            left=proposal.step_left,
            nodes=node_names(proposal.screened.awaited),
            remedy=remedy_for_waiting(options),
        )


STANDS_STILL = Notice(
    "stands-still",
    "The median of round {round} changes nothing: nodes sent the model back as they got it. "
    "Check that clients train, and reply with what they have trained",
)


@_check
def _stands_still(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    origin = proposal.baseline.origin
    keys = proposal.baseline.schema.keys_of(Role.PARAMETER, Role.LORA_FACTOR, Role.EXCLUDED)
    if not (origin and keys) or proposal.steps_rounded or proposal.step_left < _MOSTLY_CUT:
        return
    if all(_equal(aggregate[key], origin[key]) for key in keys):
        journal.say(STANDS_STILL, round=proposal.number)


LAYER_FROZEN = Notice(
    "layer-frozen",
    "In round {round}, the median of {key} does not move although most nodes have trained it, "
    "because the nodes {nodes} sent it back unchanged. Leave per_layer out, or ban them",
)


@_check
def _layer_frozen(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    origin, replies = proposal.baseline.origin, proposal.screened.good
    if not (options.per_layer and origin) or proposal.step_left < _MOSTLY_CUT:
        return
    for key in proposal.baseline.schema.keys_of(Role.PARAMETER):
        if _equal(aggregate[key], origin[key]):
            idle = [node for node in replies if _equal(replies[node].arrays[key], origin[key])]
            if 0 < 2 * len(idle) <= len(replies):
                fields = {"key": quoted(key, 200), "nodes": node_names(idle)}
                journal.say(LAYER_FROZEN, round=proposal.number, **fields)


NOT_DELTAS = Notice(
    "not-deltas",
    "With deltas=True the replies are added to the model, but they look like the model itself. "
    "If clients send whole models, leave deltas out",
)


@_check
def _not_deltas(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    baseline = proposal.baseline
    if not (options.deltas and baseline.is_first):
        return
    keys, norm = baseline.schema.in_distance, np.linalg.norm
    with np.errstate(all="ignore"):
        from_model = np.hypot.reduce([norm(aggregate[key] - baseline.model[key]) for key in keys])
        from_zero = np.hypot.reduce([norm(aggregate[key]) for key in keys])
        if 2 * from_model < from_zero:
            journal.say(NOT_DELTAS)


@_check
def _lora_bases(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    key = None if options.lora or options.deltas else first_basis(aggregate)
    if key is None or key not in proposal.baseline.schema.in_distance:
        return
    if aggregate[key].dtype.kind == "f" and in_other_bases(
        [model[key] for model in proposal.screened.models()], aggregate[key]
    ):
        journal.say(LORA_BASES)


TRAINING_DISCARDED = Notice(
    "training-discarded",
    "Most nodes have trained {keys}, which trained_keys leaves out, so that training is thrown "
    "away. To keep it, add those keys to trained_keys",
)


@_check
def _discarded(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    baseline, replies = proposal.baseline, proposal.screened.good.values()

    def has_trained(reply: Reply, key: str) -> bool:
        try:
            sent = reply.unused[key]
            sent = sent if isinstance(sent, np.ndarray) else npy.view(sent)
        except (KeyError, npy.BadArray):
            return False
        return bool(sent.any()) if options.deltas else not same_values(baseline.model[key], sent)

    keys = [
        quoted(key, 200)
        for key in sorted(baseline.schema.frozen)
        if most(len(replies), (has_trained(reply, key) for reply in replies))
    ]
    if keys:
        journal.say(TRAINING_DISCARDED, topic=tuple(keys), keys=first_few(keys))


SUSPECTS = Notice("suspects", "Suspects in round {round}: {suspects}", once=False)


@_check
def _suspects(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    named = [f"node {node_name(node)} ({why})" for node, why in proposal.report.suspects.items()]
    if named:
        journal.say(SUSPECTS, round=proposal.number, suspects=first_few(named, 10))


IDLE = Notice(
    "idle-nodes",
    "Nodes with an update of zero or nearly zero in round {round}: {nodes}",
    once=False,
)
IDLE_SHARE = Notice(
    "idle-share",
    "The idle nodes {nodes} have {weight:.0%} of the weight, but make up {share:.0%} of the result "
    "in round {round}, which slows or stops training. {remedy}",
)
# Idle nodes get the second warning from this multiple of their weight, and this share, on.
_IDLE_MULTIPLE, _IDLE_SHARE = 1.5, 0.2


@_check
def _idle(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    report = proposal.report
    if not report.idle:
        return
    fields = {"round": proposal.number, "nodes": node_names(report.idle)}
    journal.say(IDLE, **fields)
    weight = total(weights_with(options, proposal.screened, ()), report.idle)
    share = sum(report.shares[node] for node in report.idle)
    if share > max(_IDLE_MULTIPLE * weight, _IDLE_SHARE):
        remedy = "Ban them in node_weights"
        if options.defence == "median":
            remedy = 'Use defence="filter", or ban them in node_weights'
        journal.say(IDLE_SHARE, weight=weight, share=share, remedy=remedy, **fields)


CONTESTED = Notice(
    "contested",
    "In round {round}, the distant nodes {far} may be the honest side: with {awaited}, which are "
    "awaited, they hold half of the weight. The model moves no farther than either side does, and "
    "may stand still. Give the nodes more time",
    once=False,
)
_OTHER_SIDE = 10  # Updates this many spreads from the result have had no say in it.


@_check
def _contested(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    screened, distances = proposal.screened, proposal.report.distances
    if not screened.awaited:
        return
    in_order = np.array([distances[node] for node in screened.good])
    spread = majority_radius(in_order, reply_weights(options, screened))
    far = [node for node in screened.good if distances[node] > _OTHER_SIDE * spread]
    weights = weights_with(options, screened, screened.awaited)
    if far and total(weights, {*far, *screened.awaited}) >= 0.5 - TIE:
        names = {"far": node_names(far), "awaited": node_names(screened.awaited)}
        journal.say(CONTESTED, round=proposal.number, **names)


FEW_REPLIES = Notice(
    "few-replies",
    "{lead}{good} cannot outvote {assumed} malicious: ask more nodes, or set min_good_replies",
)


@_check
def _few_replies(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    good, assumed = len(proposal.screened.good), max(options.num_malicious_nodes, 1)
    leads = {1: "With one reply, the model is that reply. "}
    if options.weighting == "equal" and options.defence == "median":
        leads[2] = "With two replies, the median is their mean. "
    if good <= 2 * assumed:
        journal.say(FEW_REPLIES, topic=good, lead=leads.get(good, ""), good=good, assumed=assumed)


@_check
def _most_missing(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    journal.warn_if_most_are_missing(f"Round {proposal.number}", proposal.screened)


SIZE_CAPPED = Notice(
    "size-capped",
    "The sizes that the nodes {nodes} report were cut to {cap:g} times the median size, because a "
    "client can report any size. For the sizes that you can vouch for to count in full, pass "
    "node_sizes",
)


@_check
def _size_capped(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    if not (options.separates_sizes and options.weighting == "capped"):
        return
    replies = proposal.screened.good
    sizes, vouched = (
        believed_sizes(options, proposal.screened),
        sizes_of(options.node_sizes, replies),
    )
    cut = [node for node in replies.keys() - vouched.keys() if sizes[node] < replies[node].examples]
    unnamed = journal.not_yet_named(SIZE_CAPPED, cut)
    if unnamed:
        fields = {"nodes": node_names(unnamed), "cap": options.weight_cap}
        journal.say(SIZE_CAPPED, topic=frozenset(unnamed), **fields)


ONE_DECIDES = Notice(
    "one-node-decides",
    "Node {node} holds {weight:.0%} of the weight, so its update alone is the median. For the "
    'others to count, use weighting="equal", or "capped" with a low weight_cap, and even out any '
    "node_weights",
)


@_check
def _one_decides(proposal: Proposal, aggregate: Model, options: Options, journal: Journal) -> None:
    weights = reply_weights(options, proposal.screened)
    if len(weights) > 1 and weights.max() > 0.5:
        node = list(proposal.screened.good)[weights.argmax()]
        journal.say(ONE_DECIDES, node=node_name(node), weight=weights.max())


def _equal(one: Any, other: Any) -> bool:
    """Compare the first values first, which settles nearly every case at no cost."""
    return np.array_equal(one.flat[:64], other.flat[:64]) and np.array_equal(one, other)
