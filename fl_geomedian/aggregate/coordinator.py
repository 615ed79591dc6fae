"""From a round's good replies to their median."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from logging import WARNING
from typing import Any

import numpy as np
from flwr.common import log

from fl_geomedian.aggregate.api import find_median
from fl_geomedian.aggregate.baseline import Plan
from fl_geomedian.aggregate.idle import NEARLY_ZERO, distance, idle_clients
from fl_geomedian.aggregate.lateness import discount_by_age, limit_step
from fl_geomedian.aggregate.options import Options
from fl_geomedian.aggregate.outliers import far_points
from fl_geomedian.aggregate.screening import Model, Screened
from fl_geomedian.aggregate.weighting import names_of
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.filter.spectral import APART_FROM_EQUALS
from fl_geomedian.defences.memory import Memory
from fl_geomedian.defences.rule import Senders
from fl_geomedian.model.complex_pairs import as_pairs, from_pairs
from fl_geomedian.model.conversion import in_common_order, transposed
from fl_geomedian.model.masks import unbounded_median
from fl_geomedian.model.points import read_points
from fl_geomedian.model.weights import NoPointLeft, majority_radius, shares

_SUSPECT = 0.5  # of its weight: a node that the filter leaves less is named in the log
Loss = Callable[[Model], float]


@dataclass(frozen=True)
class Problem:
    """A round's updates as the solver takes them: real arrays, of which some are unmeasured."""

    server_round: int
    nodes: list[Any]
    models: list[Model]
    weights: Floats
    unmeasured: set[str]
    origin: Model | None  # what a client sends if it changes nothing, if that is known
    start: Model | None  # the server's model, which is that origin unless clients send changes
    loss: Loss | None  # of a candidate for the solver's result
    trail: Model | None  # where the model has lately been, as a client would send that


@dataclass(frozen=True)
class RoundReport:
    """What each node did in one round of training.

    Attributes
    ----------
    distances
        By node, how far its accepted update lies from the median.
    shares
        By node, its coefficient in the median. They sum to one.
    dropped
        By node, why a reply of its was dropped, or that none came.
    suspects
        By node, why its accepted update stands out.
    kept, reasons
        By node, the share of its weight that the spectral filter left it, and why if not all.
    late
        By node, how many rounds old its accepted reply was, if not of this round.
    idle
        By node whose update is zero or nearly zero, its length as a fraction of the typical one.
    """

    distances: Mapping[Any, float] = field(default_factory=dict)
    shares: Mapping[Any, float] = field(default_factory=dict)
    dropped: Mapping[Any, str] = field(default_factory=dict)
    suspects: Mapping[Any, str] = field(default_factory=dict)
    kept: Mapping[Any, float] = field(default_factory=dict)
    reasons: Mapping[Any, str] = field(default_factory=dict)
    late: Mapping[Any, int] = field(default_factory=dict)
    idle: Mapping[Any, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Aggregate:
    """The median of one round's updates."""

    median: Model
    report: RoundReport
    metrics: dict[str, Any]
    step_left: float = 1.0  # The fraction of the step that the awaited nodes have left.


class Aggregator:
    """Finds the median on the server."""

    _solver_drops_non_finite = True

    def __init__(self, options: Options) -> None:
        self.options = options
        self._memory = Memory()

    def admit(self, connected: Callable[[], Iterable[Any]]) -> None:
        """Hear of the nodes that are connected."""

    def remembered(self) -> tuple[set[Any], str]:
        """The nodes of which something is kept by id, and what is lost if their ids change."""
        return set(self._memory.nodes), "The filter meets them as strangers, attackers included."

    def state(self) -> dict[str, Any]:
        """What is carried from round to round."""
        return {"filter": self._memory.state()} if self.options.spectral_filter else {}

    def restore(self, state: dict[str, Any]) -> None:
        """Take up a `state`. An empty one starts afresh."""
        self._memory = Memory.restored(state["filter"]) if "filter" in state else Memory()

    def aggregate(
        self, server_round: int, plan: Plan, screened: Screened, loss: Loss | None
    ) -> Aggregate | None:
        """The median of the finite replies, or None if they are too few. Drops the others."""
        # The solver meets any NaN on its own passes, which spares clean rounds a separate one.
        # Caps and a quorum depend on who is left, so they need to know beforehand.
        quorum = self.options.quorum(len(screened.asked))
        short = len(screened.good) < quorum
        if short or self.options.weighting == "capped" or not self._solver_drops_non_finite:
            plan.adopt_masks(screened)
            screened.sift(plan.check_finite, screened.good)
            if len(screened.good) < quorum:
                return None
        problem = self._problem(server_round, plan, screened, loss)
        try:
            found = self._find(problem, plan)
        except NoPointLeft:
            found = None
        unused = [node for node in screened.good if not found or node not in found.report.distances]
        if 2 * len(unused) > len(screened.asked) and plan.adopt_masks(screened):
            return self.aggregate(server_round, plan, screened, loss)
        screened.sift(plan.check_finite, unused)
        if found is None or len(screened.good) < quorum:
            return None
        if self.options.spectral_filter and problem.start:
            self._follow(problem.start, plan)
        if self.options.max_staleness:
            found = self._allow_for_lateness(found, problem, plan, screened)
        return replace(found, median=self._whole(found.median, plan, screened))

    def _find(self, problem: Problem, plan: Plan) -> Aggregate:
        found = self._solve(problem)
        keys = [key for key in plan.measured if key in found.median]
        origin = problem.origin or {key: np.zeros_like(found.median[key]) for key in keys}
        step_length = distance(found.median, origin, keys)
        nodes = list(found.report.distances)
        distances = np.array([found.report.distances[node] for node in nodes])
        idle = {}
        if problem.origin:
            used = [k for k, node in enumerate(problem.nodes) if node in found.report.distances]
            models, weights = [problem.models[k] for k in used], problem.weights[used]
            lengths = idle_clients(models, origin, keys, weights, distances, step_length)
            idle = {nodes[index]: length for index, length in lengths.items()}
        suspects = _far_off(nodes, distances, step_length, plan) | dict(found.report.suspects)
        return replace(found, report=replace(found.report, suspects=suspects, idle=idle))

    def _allow_for_lateness(
        self, found: Aggregate, problem: Problem, plan: Plan, screened: Screened
    ) -> Aggregate:
        """Discount the late replies, and count the awaited nodes as steps of zero."""
        nodes, result, report = problem.nodes, found.median, found.report
        late = {node: age for node, age in screened.ages.items() if node in screened.good}
        keys, report = list(plan.measured), replace(report, late=late)
        if late:
            distances = np.array([report.distances[node] for node in nodes])
            result, coefficients = discount_by_age(
                problem.models,
                result,
                keys,
                np.array([report.shares[node] for node in nodes]),
                np.array([late.get(node, 0) for node in nodes]),
                majority_radius(distances, shares(problem.weights)),
            )
            report = replace(report, shares=dict(zip(nodes, coefficients.tolist(), strict=True)))
        if not screened.awaited or problem.origin is None:
            return replace(found, median=result, report=report)
        weights = shares(problem.weights) * self.options.share_of(screened, screened.good)
        awaited = self.options.share_of(screened, screened.awaited)
        result, left = limit_step(problem.models, result, keys, problem.origin, weights, awaited)
        for key in plan.roles.layout.keys() - keys:
            arrays = [*(model[key] for model in screened.models()), plan.unchanged(key)]
            pairs = [as_pairs(values) for values in arrays]
            result = result | {key: unbounded_median(pairs, np.append(weights, awaited))}
        # Beside the huge step of a malicious majority of the replies, any honest one looks idle.
        idle = {node: size for node, size in report.idle.items() if size <= NEARLY_ZERO * left}
        return Aggregate(result, replace(report, idle=idle), found.metrics, left)

    def _follow(self, start: Model, plan: Plan) -> None:
        self._memory.follow(start)

    def _problem(
        self, server_round: int, plan: Plan, screened: Screened, loss: Loss | None
    ) -> Problem:
        def real(model: Model) -> Model:
            return {k: as_pairs(v) for k, v in model.items() if k not in plan.roles.unbounded}

        origin = start = (known := plan.start) and real(known)
        if self.options.deltas:
            origin = real({key: np.zeros(*slot) for key, slot in plan.roles.layout.items()})
        models = [real(model) for model in screened.models()]
        weights, nodes = self.options.weights(screened), list(screened.good)
        judge = loss and (lambda found: loss(plan.next_model(self._whole(found, plan, screened))))
        extras = judge, self._trail(start)
        return Problem(
            server_round, nodes, models, weights, plan.unmeasured, origin, start, *extras
        )

    def _whole(self, real: Model, plan: Plan, screened: Screened) -> Model:
        """The solver's median in the replies' layout, with the arrays that it did not see."""
        median = {}
        for key, slot in plan.roles.layout.items():
            if key in real:
                values = real[key]
            else:
                arrays = [as_pairs(model[key]) for model in screened.models()]
                values = unbounded_median(arrays, self.options.weights(screened))
            median[key] = from_pairs(values) if slot.dtype.kind == "c" else values
        return median

    def _trail(self, start: Model | None) -> Model | None:
        trail = start and self._memory.trail_for(start)
        if trail and start and self.options.deltas:
            with np.errstate(over="ignore"):
                return {key: np.nan_to_num(trail[key] - start[key]) for key in trail}
        return trail

    def _solve(self, problem: Problem) -> Aggregate:
        settings = replace(self.options, seed=self.options.seed + problem.server_round)
        if problem.origin is None:  # clipping has nothing to measure from
            settings = replace(settings, pre_aggregators=[s for s in settings.steps if s != "arc"])
        models, flipped = in_common_order(problem.models)
        origin = problem.origin and transposed(problem.origin, flipped)
        points = read_points(models).leaving_out(problem.unmeasured)
        trail, loss = transposed(problem.trail, flipped) if problem.trail else None, problem.loss
        judge = loss and (lambda found: loss(transposed(found, flipped)))
        names = names_of(self.options.trusted_nodes)
        trusted = {node for node in problem.nodes if str(node) in names} if names else ()
        senders = Senders(problem.nodes, self._memory, trail, judge, trusted)
        result = find_median(points, problem.weights, settings, origin, senders)
        if not result.converged:
            log(WARNING, "The median stopped at residual %.3g, above its tol", result.residual)
        excluded = set(result.excluded)
        used = {node: k for k, node in enumerate(problem.nodes) if k not in excluded}
        report = RoundReport(
            distances={node: float(result.distances[k]) for node, k in used.items()},
            shares={node: float(result.coefficients[k]) for node, k in used.items()},
            suspects={
                node: f"keeps {result.kept[k]:.0%} of its weight: it {result.reasons[k]}"
                for node, k in used.items()
                if result.kept[k] < _SUSPECT
            },
            kept={node: float(result.kept[k]) for node, k in used.items()},
            reasons={problem.nodes[k]: f"it {reason}" for k, reason in result.reasons.items()},
        )
        metrics = {"geomedian-residual": result.residual}
        return Aggregate(transposed(result.median, flipped), report, metrics)


def _length(plan: Plan) -> int:
    return sum(math.prod(s.shape) * (1 + (s.dtype.kind == "c")) for s in plan.measured.values())


def _far_off(nodes: list[Any], distances: Floats, step_length: float, plan: Plan) -> dict[Any, str]:
    far = far_points(distances, _length(plan), lambda: float(np.nan_to_num(step_length, posinf=0)))
    if far and not np.median(distances):
        return {nodes[k]: APART_FROM_EQUALS for k in far}
    return {
        nodes[k]: f"{ratio:.3g} times as far from the median as most" for k, ratio in far.items()
    }
