"""The warnings about how a strategy is used within Flower."""

import logging

from fl_geomedian.checks.notices import Notice

NOT_ROBUST = Notice(
    "not-robust",
    "The model of round {round} is not robust: your class made it without the median. Have it call "
    "GeoMedian's or Robust's {method}, and not FedAvg's",
    once=False,
)
MODEL_NOT_SEEN = Notice(
    "model-not-seen",
    "The strategy did not see the model of round {round}, and takes it to be the last that it "
    "knows. If that is not so, call super().{method} in each round",
)
MODEL_CHANGED = Notice(
    "model-changed",
    "The model came back other than the strategy returned it. If one of Flower's wrappers for "
    "differential privacy added noise, its guarantee is void: the noise is set for a mean, and one "
    "client can move a median much farther. For privacy, train with DP-SGD on the clients",
)
SIZES_IGNORED = Notice(
    "sizes-ignored",
    'The subclass changes the replies\' numbers of examples, but under weighting="equal" every '
    'node has the same weight. For its weights to count, pass weighting="reported"',
)
NODES_SILENT = Notice(
    "nodes-silent",
    "Some nodes did not reply in time. If they are only slow, set max_staleness, and their replies "
    "count in a later round",
)
NO_EVALUATION = Notice("no-evaluation", "Round {round} gives no evaluation: {cause}", once=False)
EVALUATORS_BUSY = Notice(
    "evaluators-busy",
    "The nodes {nodes} are still training, so the evaluation of round {round} goes without them. "
    "Its metrics come from the fastest nodes, of which most could be malicious. Evaluate on the "
    "server, or set min_good_replies",
)
RESUMING = Notice("resuming", "Resuming the loaded run in round {round}", logging.INFO, once=False)
NOTHING_TO_TRAIN = Notice(
    "nothing-to-train",
    "The loaded run has {done} rounds behind it, so num_rounds={last} leaves none to train. It "
    "counts from the start of the whole run",
    once=False,
)
NEW_IDS = Notice(
    "new-node-ids",
    "{gone} of the {known} nodes that the loaded run knows are not connected, and {new} new ones "
    "are. {consequence} A SuperNode gets a new id at each start, unless you use Flower's node "
    "authentication",
)
NEVER_CALLED = Notice(
    "method-never-called",
    "{method} is never called, since GeoMedian aggregates in its place. Put its work in an "
    "aggregate method of a class that comes before GeoMedian among the bases. For a server "
    "optimiser, use Robust",
)
START_REPLACED = Notice(
    "start-replaced",
    "Robust does not call the start that was set on the inner object, which would take a plain "
    "mean. Set it on Robust instead",
)
NO_REAL_REPLIES = Notice(
    "no-real-replies",
    "Under Robust, {inner}.{method} sees no real reply: it gets one made-up reply, with the median "
    "and the median metrics. What it does by node, such as bans, weights or records, has no "
    "effect, nor have its changes to integers, BatchNorm's statistics and frozen arrays. For "
    "those, override {method} in a subclass of Robust or GeoMedian, which gets the real replies",
)
OWN_ATTRIBUTE = Notice(
    "attribute-is-not-option",
    "The attribute {name} of your class does not change the option of that name. To set the "
    "option, pass it to the constructor",
)
