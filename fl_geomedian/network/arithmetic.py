"""The arithmetic of a round: from peers' updates to a result, and the test of another's result."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.aggregate.columns import unmeasured_medians
from fl_geomedian.aggregate.engine import Engine
from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.defences.memory import moving_average
from fl_geomedian.defences.rule import Context, Rule, make_rule
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.schema import Schema
from fl_geomedian.model.weights import NoPointLeft, majority_radius
from fl_geomedian.network.first_model import first_model
from fl_geomedian.network.terms import Terms
from fl_geomedian.network.update import Update
from fl_geomedian.peers.certificate import measure
from fl_geomedian.peers.full import full_median
from fl_geomedian.peers.stepwise import Census, Waiting, Wire
from fl_geomedian.peers.summed import LONG, Mean, summed_median

# How far a leader's result may lie from this peer's own, in spreads: machines round differently.
_LEEWAY = 1e-4


class Solved(NamedTuple):
    """A median of relayed updates."""

    result: Array
    memory: Array | None
    voters: tuple[int, ...]
    converged: bool
    spread: float


class Arithmetic:
    """For one peer's update. It is `sent` in its own dtypes, and results are in float32 or wider.

    So no tolerance depends on a narrow dtype, and each peer rounds only the result that it returns.
    """

    def __init__(
        self, point: Any, terms: Terms, weights: tuple[float, ...], first: bool, keeps_model: bool
    ) -> None:
        self.update = Update(point)
        self.compact, self.format_2 = self.update.as_sent(), self.update.in_format_2()
        self.sent = self.compact.pack()
        self._terms, self._weights, self._first = terms, np.array(weights), first
        rule = make_rule(terms.solver())
        self._history_size = sum(len(weights) ** rule.remembers[k] for k in rule.shared_fields)
        self._keeps_average = keeps_model and rule.tracks_average
        self.memory_size = 8 * (self._history_size + self.update.length * self._keeps_average)
        self.step_size = 8 * (self.update.length + 4 * len(weights)) + 2048

    @cached_property
    def own(self) -> Array:
        """The update in the form of a result."""
        same = len(self.sent) == self.update.size
        return self.sent if same else self.update.join(self.compact.arrays(self.sent))

    def describe(self, start: Array | None) -> tuple[bool, float, float]:
        """Whether the update is finite and, if so, the length and largest value of its step."""
        reach, peak, _ = measure(self.update.blocks(self.own, start))
        finite = reach < np.inf and self.has_finite_counters(self.own[self.update.measured_size :])
        return (True, reach, peak) if finite else (False, 0.0, 0.0)

    def solve(
        self, blobs: Mapping[int, Array], base: Array | None, memory: Array | None
    ) -> Solved | None:
        """The median of whole updates by peer, or None if none is finite."""
        if self._first or not blobs:
            return self._first_model(blobs)
        peers, update = list(blobs), self.update
        origin = None if base is None else dict(enumerate(update.arrays(base)))
        rule = self._recall(memory)
        points, weights = self.compact.points_of(list(blobs.values())), self._weights[peers]
        try:
            engine = Engine(Batch(points, origin, rule.memory.average))
            found = engine.run(Schema({}), rule, weights, Context(peers)).result
        except NoPointLeft:
            return None
        finite = [place for place in range(len(peers)) if place not in found.excluded]
        spread = majority_radius(found.distances[finite], weights[finite])
        remembered = self._remember(rule, origin) if self.memory_size else None
        voters = tuple(peers[place] for place in finite)
        return Solved(
            update.join(found.median.values()), remembered, voters, found.converged, spread
        )

    def agrees(self, own: Solved, result: Array, memory: Array | None = None) -> bool:
        """Whether another peer's result is this one's, but for each value's rounding."""
        update = self.update
        if not np.array_equal(own.result[update.measured_size :], result[update.measured_size :]):
            return False
        pairs = zip(update.blocks(result, own.result), update.blocks(own.result), strict=True)
        excess = ((abs(gap) - update.rounding * abs(value)).clip(0) for gap, value in pairs)
        close = all(map(all_finite, update.arrays(result)))
        close = close and measure(excess)[0] <= max(_LEEWAY, self._terms.tol) * own.spread
        if own.memory is None or memory is None:
            return close
        (history, trail), (own_history, own_trail) = map(self._split, (memory, own.memory))
        same_memory = np.array_equal(trail, own_trail) and np.allclose(
            history, own_history, 0, 1e-3
        )
        return close and same_memory

    def counters(self, blobs: Mapping[int, Array]) -> Array:
        """The median of each value outside the distance, from the voters' relayed parts."""
        points = self.update.points_of(list(blobs.values()), counters_only=True)
        with numerics():
            flats = unmeasured_medians(points, np.arange(points.n), self._weights[list(blobs)])
        return self.update.join(flats.values(), counters_only=True)

    def has_finite_counters(self, blob: Array) -> bool:
        """Whether a relayed part may vote."""
        return all(map(all_finite, self.update.arrays(blob, counters_only=True)))

    def run_pds(
        self, wire: Wire, census: Census, seed: str, base: Array | None, votes: bool
    ) -> Waiting[tuple[Array, bool]]:
        """This peer's estimate of the median less any `base`, and whether PDS has converged."""
        update, terms = self.update, self._terms
        own = self.own if votes else np.zeros_like(self.own)
        if update.length > LONG and not terms.is_short:
            mean = Mean(wire, partial(update.block, own, base), update.length, update.dtype)
            size = majority_radius(census.reaches, census.weights)
            size += 0 if base is None else measure(update.blocks(base))[0]
            rounding = update.rounding * size / 3
            if (yield from summed_median(wire, mean, census, seed, terms.tol, rounding)):
                return mean.value, True
            del mean
        vector = np.concatenate([*update.blocks(own, base)], dtype=float)
        options = terms.tol, terms.max_exchanges, terms.edge_cap
        return (yield from full_median(wire, vector, census, *options))

    def _first_model(self, blobs: Mapping[int, Array]) -> Solved | None:
        arrays = self.compact.arrays
        voters = [k for k, blob in blobs.items() if all(map(all_finite, arrays(blob)))]
        if not voters:
            return None
        points = self.compact.points_of([blobs[k] for k in voters])
        result = self.update.join(first_model(points, self._weights[voters]))
        return Solved(result, None, tuple(voters), True, 0.0)

    def _split(self, blob: Array) -> list[Floats]:
        return np.split(blob.view("<f8"), [self._history_size])

    def _recall(self, blob: Array | None) -> Rule:
        """A new rule, with the memory that the peers certified in the last round."""
        rule, n = make_rule(self._terms.solver()), len(self._weights)
        if blob is None:
            return rule
        numbers, average = self._split(blob)
        records = rule.memory.blank(n)
        for name in rule.shared_fields:
            stored, numbers = np.split(numbers, [records[name].size])
            records[name][:] = stored.reshape(records[name].shape)
        rule.memory.store(range(n), records)
        if average.size:
            rule.memory.average = self.update.by_place(average)
        return rule

    def _remember(self, rule: Rule, origin: Any) -> Array:
        records = rule.memory.recall(range(len(self._weights)))
        parts = [records[name].ravel() for name in rule.shared_fields]
        if origin is not None and self._keeps_average:
            start = {place: origin[place] for place in range(len(self.update.measured))}
            parts += moving_average(start, rule.memory.average or start).values()
        return np.concatenate(parts, dtype="<f8").view(np.uint8)
