"""The arithmetic of a round: from the peers' updates to a result, and the check of a leader's."""

from collections.abc import Collection, Hashable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fl_geomedian.aggregate.columns import unmeasured_medians
from fl_geomedian.aggregate.engine import Engine
from fl_geomedian.aggregate.reporting import report_of
from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.backends.choice import load_peer_kernels
from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.defences.memory import moving_average
from fl_geomedian.defences.rule import Context, Rule, make_rule
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.schema import Schema
from fl_geomedian.model.weights import NoPointLeft, majority_radius
from fl_geomedian.network.first_model import first_model
from fl_geomedian.network.older_layouts import older_layouts
from fl_geomedian.network.protocol.validators import ValidatorSet
from fl_geomedian.network.terms import Terms
from fl_geomedian.network.update import Update
from fl_geomedian.peers.certificate import BLOCK, measure
from fl_geomedian.peers.full import full_median
from fl_geomedian.peers.stepwise import Census, Waiting, Wire
from fl_geomedian.peers.summed import LONG, Mean, summed_median

# Machines round differently, so a leader's result may lie this many spreads from this peer's own.
_LEEWAY = 1e-4
# Each number in a leader's copy of the rule's memory may differ by this much.
_MEMORY_LEEWAY = 1e-3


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

    A blob of memory holds the rule's records and then, if the rule tracks it, the moving average
    of the global model. That average covers the update's `leading` entries whatever their roles,
    so its size is the same in every round.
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
        rule = make_rule(terms.solver())
        self._records_size = sum(len(weights) ** rule.remembers[k] for k in rule.shared_fields)
        self._keeps_average = keeps_model and rule.tracks_average
        self.step_size = 8 * (update.length + 4 * len(weights)) + 2048
        if terms.method == "pds":
            load_peer_kernels(update.length, update.dtype, BLOCK)

    def memory_size(self, layout: Update) -> int:
        """Return the number of bytes of the memory that goes with a result in this layout."""
        average_size = _average_size(layout) if self._keeps_average else 0
        return 8 * (self._records_size + average_size)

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
        if norm < np.inf and self.update.is_valid(part, coordinatewise=True):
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
        records, average = self._split(memory)
        own_records, own_average = self._split(own.memory)
        same_records = np.allclose(records, own_records, rtol=0, atol=_MEMORY_LEEWAY)
        return same_records and np.array_equal(average, own_average)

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

    def _with_masks_of(self, blobs: Mapping[int, Array]) -> Update:
        masks = self.compact.find_masks(list(blobs.values()))
        return self.compact.with_schema(self.compact.schema.with_masks(masks))

    def _aggregate(
        self, layout: Update, blobs: Mapping[int, Array], base: Array | None, memory: Array | None
    ) -> Solved | None:
        peers = list(blobs)
        weights = self._weights[peers]
        origin = None if base is None else dict(enumerate(self.update.arrays(base)))
        rule = self._recall(memory, origin)
        points = layout.points_of(list(blobs.values()))
        try:
            engine = Engine(Batch(points, origin, rule.memory.average))
            # The entries of these points carry their roles already.
            outcome = engine.run(Schema({}), rule, weights, Context(peers, sizes=self._sizes))
        except NoPointLeft:
            return None
        result = outcome.result
        models = [dict(enumerate(layout.arrays(blob))) for blob in blobs.values()]
        valid = [index for index in range(len(peers)) if index not in result.excluded]
        return Solved(
            result=self.update.join(result.median.values()),
            memory=self._remember(rule, origin) if self.memory_size(self.update) else None,
            voters=tuple(peers[index] for index in valid),
            converged=result.converged,
            spread=majority_radius(result.distances[valid], weights[valid]),
            schema=layout.schema,
            report=report_of(
                outcome, Batch(models, origin), layout.flat_schema(), rule, peers, weights
            ),
        )

    def _first_model(self, blobs: Mapping[int, Array]) -> Solved | None:
        layout = self._with_masks_of(blobs)
        voters = [peer for peer, blob in blobs.items() if layout.is_valid(blob)]
        if not voters:
            return None
        points = layout.points_of([blobs[peer] for peer in voters])
        result = self.update.join(first_model(points, self._weights[voters]))
        return Solved(result, None, tuple(voters), True, 0.0, layout.schema, RoundReport())

    def _split(self, memory: Array) -> list[Floats]:
        """Return the rule's records and the moving average."""
        return np.split(memory.view("<f8"), [self._records_size])

    def _recall(self, memory: Array | None, origin: Mapping[int, Array] | None) -> Rule:
        """Return a new rule with the memory that the peers certified in the last round."""
        rule = make_rule(self._terms.solver())
        if memory is None:
            return rule
        numbers, average = self._split(memory)
        records = rule.memory.blank(len(self._weights))
        for name in rule.shared_fields:
            stored, numbers = np.split(numbers, [records[name].size])
            records[name][:] = stored.reshape(records[name].shape)
        rule.memory.store(range(len(self._weights)), records)
        if average.size and origin is not None:
            rule.memory.average = self._read_average(average, origin)
        return rule

    def _read_average(self, average: Floats, origin: Mapping[int, Array]) -> dict[int, Array]:
        """Split a stored average by position. Where an older layout lacks a mask, it starts now."""
        layout = next(one for one in self.layouts if _average_size(one) == average.size)
        by_key = {}
        for entry in layout.leading:
            by_key[str(entry.key)], average = np.split(average, [entry.layer.size])
        return {
            position: by_key.get(str(entry.key), origin[position])
            for position, entry in enumerate(self.update.leading)
        }

    def _remember(self, rule: Rule, origin: Mapping[int, Array] | None) -> Array:
        records = rule.memory.recall(range(len(self._weights)))
        parts = [records[name].ravel() for name in rule.shared_fields]
        if origin is not None and self._keeps_average:
            model = self._averaged_part(origin)
            average = self._averaged_part(rule.memory.average or origin)
            parts += moving_average(model, average).values()
        return np.concatenate(parts, dtype="<f8").view(np.uint8)

    def _averaged_part(self, model: Mapping[int, Array]) -> dict[int, Array]:
        """Return the arrays that have a moving average, with zero for a mask's infinities."""
        arrays = {}
        for position in range(len(self.update.leading)):
            values = model[position]
            if self.update.entries[position].is_mask:
                values = np.where(np.isinf(values), 0, values)
            arrays[position] = values
        return arrays


def _average_size(layout: Update) -> int:
    return sum(entry.layer.size for entry in layout.leading)
