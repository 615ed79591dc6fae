"""The rule for `max_staleness`: a node keeps its weight while it is awaited, as a step of zero."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fl_geomedian.aggregate.baseline import Baseline
from fl_geomedian.aggregate.idle import NEARLY_ZERO
from fl_geomedian.aggregate.late_steps import discount_by_age, limit_step
from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.round_report import Proposal
from fl_geomedian.aggregate.screening import BadReply, Reply, Screened, in_order, node_names
from fl_geomedian.aggregate.weighting import reply_weights, total, weights_with
from fl_geomedian.model.complex_pairs import as_pairs, from_pairs
from fl_geomedian.model.layout import Model, shapes_of
from fl_geomedian.model.masks import median_with_infinity
from fl_geomedian.model.schema import Role
from fl_geomedian.model.weights import TIE, majority_radius


class Attendance:
    """Remembers each node's last reported size, and since when it has been silent."""

    def __init__(self) -> None:
        self._examples: dict[Any, float] = {}
        self._silent_since: dict[Any, int] = {}
        self._down: set[Any] = set()

    def take(self, number: int, screened: Screened, options: Options) -> set[Any]:
        """Tell `screened` who is missing and who is awaited. Returns the nodes that went down.

        A node is awaited while a reply of its can still count. One that has been silent for longer
        is down, and counts for nothing until it replies again, as it would without the option.
        """
        self._examples |= {node: reply.examples for node, reply in screened.good.items()}
        heard = screened.good.keys() | {drop.node for drop in screened.dropped}
        for node in heard:
            self._silent_since.pop(node, None)
        missing = [node for node in in_order(screened.asked) if node not in screened.good]
        silent = [node for node in missing if node not in heard]
        for node in silent:
            self._silent_since.setdefault(node, number)
        oldest = number - options.max_staleness
        screened.missing = {node: self._examples.get(node) for node in missing}
        screened.awaited = [node for node in silent if self._silent_since[node] >= oldest]

        arrived = total(weights_with(options, screened, missing), screened.good)
        if arrived < 0.5 - TIE and not screened.veto:
            screened.veto = (
                f"the good replies hold only {arrived:.0%} of the weight, and max_staleness needs "
                f"half, because the first to reply may be malicious. The nodes "
                f"{node_names(missing)} are missing. {remedy_for_waiting(options)}"
            )
        newly_down = set(silent).difference(screened.awaited, self._down)
        self._down = (self._down - heard) | newly_down
        return newly_down

    def state(self) -> dict[str, Any]:
        """What a saved run holds of this."""
        return {"examples": self._examples, "silent_since": self._silent_since}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Undo `state`."""
        self._examples, self._silent_since = dict(state["examples"]), dict(state["silent_since"])


def remedy_for_waiting(options: Options) -> str:
    """`min_good_replies` counts heads, so 2f + 1 is safe only where all weights are equal."""
    if options.weighting == "equal" and options.node_weights is None:
        enough = "2f + 1, if at most f nodes are malicious"
    else:
        enough = "so many that malicious nodes hold under half of the weight of any such replies"
    return (
        f"Give the nodes more time. For rounds that do not wait for them, set min_good_replies to "
        f"{enough}"
    )


@np.errstate(all="ignore")
def rebased(baseline: Baseline, reply: Reply) -> Reply:
    """A late reply, as if its node had trained today's model.

    Parameters and counters are steps. BatchNorm's statistics, masks and booleans are values: as a
    step, the earlier fall of a variance could turn today's negative.
    """
    if not reply.age:
        return reply
    old, start = reply.trained_from, baseline.start
    if old is None or start is None or shapes_of(old) != shapes_of(start):
        raise BadReply("it is late, and the model's layout has changed since")
    arrays = dict(reply.arrays)
    for key, sent in reply.arrays.items():
        role = baseline.schema.role(key)
        if sent.dtype.kind == "b" or role is Role.MASK:
            continue
        wide = sent.dtype if role is Role.COUNTER else np.promote_types(sent.dtype, "f4")
        then, now = old[key].astype(wide), start[key].astype(wide)
        if role is Role.STATISTIC and baseline.deltas:
            arrays[key] = np.asarray(then + sent - now, sent.dtype)
        elif role is not Role.STATISTIC and not baseline.deltas:
            arrays[key] = np.asarray(now + (sent - then), sent.dtype)
    return replace(reply, arrays=arrays)


def corrected(proposal: Proposal, options: Options) -> Proposal:
    """Discount the late replies, and count the awaited nodes as steps of zero."""
    screened, baseline, report = proposal.screened, proposal.baseline, proposal.report
    late = {node: reply.age for node, reply in screened.good.items() if reply.age}
    if proposal.aggregate is None or not (late or screened.awaited):
        return proposal
    nodes, keys = list(screened.good), baseline.schema.in_distance
    models = [_real(model) for model in screened.models()]
    result, step_left = _real(proposal.aggregate), 1.0

    if late:
        distances = np.array([report.distances[node] for node in nodes])
        spread = majority_radius(distances, reply_weights(options, screened))
        coefficients = np.array([report.shares[node] for node in nodes])
        ages = np.array([late.get(node, 0) for node in nodes])
        result, coefficients = discount_by_age(models, result, keys, coefficients, ages, spread)
        shares = dict(zip(nodes, coefficients.tolist(), strict=True))
        report = replace(report, shares=shares, late=late)

    if screened.awaited and baseline.origin is not None:
        by_node = weights_with(options, screened, screened.awaited)
        weights = np.array([by_node[node] for node in nodes])
        awaited, origin = total(by_node, set(screened.awaited)), _real(baseline.origin)
        result, step_left = limit_step(models, result, keys, origin, weights, awaited)
        for key in baseline.schema.coordinatewise:
            arrays = [model[key] for model in (*models, origin)]
            result[key] = median_with_infinity(arrays, np.append(weights, awaited))
        # Beside the huge step of a malicious majority of the replies, any honest one looks idle.
        idle = {k: size for k, size in report.idle.items() if size <= NEARLY_ZERO * step_left}
        report = replace(report, idle=idle)

    aggregate = {
        key: from_pairs(result[key]) if slot.dtype.kind == "c" else result[key]
        for key, slot in baseline.schema.layout.items()
    }
    return replace(proposal, aggregate=aggregate, report=report, step_left=step_left)


def _real(model: Model) -> Model:
    return {key: as_pairs(values) for key, values in model.items()}
