"""The arithmetic of a round: from the peers' updates to a result, and the check of a leader's."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fl_geomedian.aggregate.columns import unmeasured_medians
from fl_geomedian.aggregate.engine import Engine, Outcome
from fl_geomedian.aggregate.reporting import report_of
from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.backends.choice import load_peer_kernels
from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.defences.rule import Context, Rule
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.schema import Schema
from fl_geomedian.model.weights import NoPointLeft, majority_radius
from fl_geomedian.network.adapters import Adapters
from fl_geomedian.network.first_model import first_model
from fl_geomedian.network.older_layouts import older_layouts
from fl_geomedian.network.protocol.validators import ValidatorSet
from fl_geomedian.network.rule_memory import RuleMemory
from fl_geomedian.network.terms import Terms
from fl_geomedian.network.update import Update
from fl_geomedian.peers.certificate import BLOCK, measure
from fl_geomedian.peers.filtered import LONGEST_MEASURED, Filtered, Measured, filter_sketches
from fl_geomedian.peers.full import full_median
from fl_geomedian.peers.stepwise import Census, Waiting, Wire
from fl_geomedian.peers.summed import LONG, Mean, summed_median

# Machines round differently, so a leader's result may lie this many spreads from this peer's own.
_LEEWAY = 1e-4


class Solved(NamedTuple):
    """The aggregate of relayed updates, and the roles under which it was computed."""

    result: Array
    memory: Array | None
    voters: tuple[int, ...]
    converged: bool
    spread: float
    schema: Schema
    report: RoundReport


class Arithmetic:
    """The computations that one peer makes with one update.

    The update is `sent` in its own dtypes, and results are in float32 or wider. No tolerance
    therefore depends on a narrow dtype, and each peer rounds only the result that it returns.
    """

    def __init__(
        self,
        update: Update,
        terms: Terms,
        validators: ValidatorSet,
        first: bool,
        keeps_model: bool,
        first_masks: Collection[str] = (),
    ) -> None:
        self.update = update
        self.compact = update.as_sent()
        self.layouts = [*older_layouts(update, first_masks), update]
        self.sent = self.compact.pack()
        self._terms = terms
        weights = validators.weights
        self._weights = np.array(weights)
        self._sizes: dict[Hashable, float] = (
            dict(enumerate(validators.sizes)) if terms.uses_sizes else {}
        )
        self._first = first
        self._adapters = Adapters(update, terms.solver()) if terms.lora else None
        self.memory = RuleMemory(
            terms.solver(), len(weights), self.layouts, keeps_model, self._adapters
        )
        self.step_size = 8 * (update.length + 4 * len(weights)) + 2048
        if terms.method == "pds":
            load_peer_kernels(update.length, update.dtype, BLOCK)

    @cached_property
    def own(self) -> Array:
        """This peer's update in the layout of a result."""
        if len(self.sent) == self.update.size:
            return self.sent
        return self.update.join(self.compact.arrays(self.sent))

    def describe(self, start: Array | None) -> tuple[bool, float, float]:
        """Return whether the update is valid, and the norm and largest value of its step."""
        norm, largest, _ = measure(self.update.blocks(self.own, start))
        part = self.update.coordinatewise_part(self.own)
        limit = LONGEST_MEASURED if self._terms.defence == "filter" else np.inf
        if norm < limit and self.update.is_valid(part, coordinatewise=True):
            return True, norm, largest
        return False, 0.0, 0.0

    def solve(
        self, blobs: Mapping[int, Array], base: Array | None, memory: Array | None
    ) -> Solved | None:
        """Aggregate whole updates, which are given by peer. Return None if none is valid.

        `base` is the global model. Without one, masks are found from the updates themselves.
        """
        if not blobs:
            return None
        if self._first:
            return self._first_model(blobs)
        solved = self._aggregate(self.compact, blobs, base, memory)
        if base is None and (solved is None or 2 * len(solved.voters) <= len(blobs)):
            layout = self._with_masks_of(blobs)
            if layout.schema.masks != self.compact.schema.masks:
                return self._aggregate(layout, blobs, base, memory)
        return solved

    def agrees(self, own: Solved, result: Array, memory: Array | None = None) -> bool:
        """Return whether a leader's result and memory equal this peer's, apart from rounding."""
        update = self.update.with_schema(own.schema)
        own_part = update.coordinatewise_part(own.result)
        if not np.array_equal(own_part, update.coordinatewise_part(result)):
            return False
        if not update.is_valid(result):
            return False
        pairs = zip(update.blocks(result, own.result), update.blocks(own.result), strict=True)
        excess = ((abs(gap) - update.rounding * abs(value)).clip(0) for gap, value in pairs)
        is_close = measure(excess)[0] <= max(_LEEWAY, self._terms.tol) * own.spread
        if not is_close or own.memory is None or memory is None:
            return is_close
        return self.memory.agrees(own.memory, memory)

    def coordinatewise_median(self, parts: Mapping[int, Array]) -> Array:
        """Return the median of each value outside the distance, given those parts by peer."""
        points = self.update.points_of(list(parts.values()), coordinatewise=True)
        with numerics():
            flats = unmeasured_medians(points, np.arange(points.n), self._weights[list(parts)])
        return self.update.join(flats.values(), coordinatewise=True)

    def run_pds(
        self, wire: Wire, census: Census, seed: str, base: Array | None, votes: bool
    ) -> Waiting[tuple[Array, bool]]:
        """Return this peer's estimate of the median minus any `base`, and whether PDS converged."""
        update = self.update
        terms = self._terms
        own = self.own if votes else np.zeros_like(self.own)
        if update.length > LONG and not terms.is_short:
            mean = Mean(wire, partial(update.block, own, base), update.length, update.dtype)
            magnitude = majority_radius(census.reaches, census.weights)
            if base is not None:
                magnitude += measure(update.blocks(base))[0]
            rounding = update.rounding * magnitude / 3
            converged = yield from summed_median(wire, mean, census, seed, terms.tol, rounding)
            if converged:
                return mean.value, True
            del mean  # Its memory is freed before the run on whole vectors.
        vector = np.concatenate([*update.blocks(own, base)], dtype=float)
        options = terms.tol, terms.max_exchanges, terms.edge_cap
        return (yield from full_median(wire, vector, census, *options))

    def filter(
        self,
        voters: Sequence[int],
        steps: Measured,
        seed: str,
        base: Array | None,
        memory: Array | None,
    ) -> tuple[Filtered, Array | None]:
        """Apply the filter to the voters' sketched steps. Also return its next memory."""
        update = self.update
        origin = None if base is None else dict(enumerate(update.arrays(base)))
        rule = self.memory.recall(memory, origin)
        to_average = None
        if origin is not None and rule.memory.average is not None:
            average = update.join((origin | rule.memory.average).values())
            length, _, direction = measure(update.blocks(average, base), seed)
            to_average = length * direction
        context = Context(voters, sizes=self._sizes)
        filtered = filter_sketches(rule, steps, to_average, self._weights[list(voters)], context)
        return filtered, self.memory.remember(rule, origin)

    def sum_steps(self, wire: Wire, coefficient: float, base: Array | None) -> Waiting[Array]:
        """Return the sum of the peers' steps from `base`, each times its own coefficient."""
        update = self.update
        mean = Mean(wire, partial(update.block, self.own, base), update.length, update.dtype)
        yield from mean.move(coefficient)
        # The second sum carries only what the first has lost to its 16 bits.
        yield from mean.move(0)
        return mean.value

    def _with_masks_of(self, blobs: Mapping[int, Array]) -> Update:
        masks = self.compact.find_masks(list(blobs.values()))
        return self.compact.with_schema(self.compact.schema.with_masks(masks))

    def _aggregate(
        self, layout: Update, blobs: Mapping[int, Array], base: Array | None, memory: Array | None
    ) -> Solved | None:
        peers = list(blobs)
        weights = self._weights[peers]
        origin = None if base is None else dict(enumerate(self.update.arrays(base)))
        rule = self.memory.recall(memory, origin)
        context = Context(peers, sizes=self._sizes)
        try:
            if self._adapters is None:
                outcome, report = _run(layout, list(blobs.values()), origin, rule, weights, context)
                distances = outcome.result.distances
            else:
                widened = [self.update.join(layout.arrays(blob)) for blob in blobs.values()]
                engine = self._adapters.engine(widened, origin, rule.memory.average)
                outcome = engine.run(layout.schema, rule, weights, context)
                report = report_of(outcome, engine.batch, layout.schema, rule, peers, weights)
        except NoPointLeft:
            return None
        result = self.update.join(outcome.result.median.values())
        if self._adapters is not None:
            # A leader's result is compared factor by factor, so its leeway is in that unit too.
            roles = self.update.with_schema(layout.schema)
            distances = np.array([measure(roles.blocks(blob, result))[0] for blob in widened])
        valid = [index for index in range(len(peers)) if index not in outcome.result.excluded]
        return Solved(
            result=result,
            memory=self.memory.remember(rule, origin),
            voters=tuple(peers[index] for index in valid),
            converged=outcome.result.converged,
            spread=majority_radius(distances[valid], weights[valid]),
            schema=layout.schema,
            report=report,
        )

    def _first_model(self, blobs: Mapping[int, Array]) -> Solved | None:
        layout = self._with_masks_of(blobs)
        voters = [peer for peer, blob in blobs.items() if layout.is_valid(blob)]
        if not voters:
            return None
        points = layout.points_of([blobs[peer] for peer in voters])
        result = self.update.join(first_model(points, self._weights[voters]))
        return Solved(result, None, tuple(voters), True, 0.0, layout.schema, RoundReport())


def _run(
    layout: Update,
    blobs: list[Array],
    origin: Mapping[int, Array] | None,
    rule: Rule,
    weights: Floats,
    context: Context,
) -> tuple[Outcome, RoundReport]:
    """Apply a rule to whole updates as they were sent, without copying them."""
    engine = Engine(Batch(layout.points_of(blobs), origin, rule.memory.average))
    # The entries of these points carry their roles already.
    outcome = engine.run(Schema({}), rule, weights, context)
    batch = Batch([dict(enumerate(layout.arrays(blob))) for blob in blobs], origin)
    return outcome, report_of(outcome, batch, layout.flat_schema(), rule, context.clients, weights)
