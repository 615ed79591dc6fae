"""One call's update, and the arithmetic that turns peers' updates into a result."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.central.api import find_median
from fl_geomedian.central.columns import unmeasured_medians
from fl_geomedian.central.defended import Senders
from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.defences.memory import History, Memory
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.blobs import Wish, digest_of_blob
from fl_geomedian.network.protocol.matching import terms_of
from fl_geomedian.network.protocol.ports import Ports
from fl_geomedian.network.terms import Terms
from fl_geomedian.network.update import Update
from fl_geomedian.passes.threads import numerics
from fl_geomedian.peers.certificate import measure
from fl_geomedian.updates.weights import NoPointLeft, majority_radius

# How far a leader's result may lie from this peer's own, in spreads: machines round differently.
_LEEWAY = 1e-4


class Solved(NamedTuple):
    """A median of relayed updates."""

    result: Array
    memory: Array | None
    voters: tuple[int, ...]
    converged: bool
    spread: float


class Work:
    """An update in a round of some `kind`. Results are blobs in the same layout."""

    def __init__(self, point: Any, kind: str, terms: Terms, ports: Ports) -> None:
        self.update, self.kind, self.settings = Update(point), kind, terms
        self.own = self.update.pack(self.update.points)
        self.digest, self.layout = digest_of_blob(self.own), m.digest_of(self.update.layout)
        self.by_pds = terms.method == "pds" and kind != m.FIRST and self.update.length > 0
        self._weights = np.array(ports.council.weights)
        self._shared = terms, ports.settings, self.layout
        self._remembers = terms.spectral_filter and kind != m.FIRST

    def terms(self, last: m.Value | None) -> str:
        """All that must match for an update to count in the round after `last`."""
        kind = self.kind
        if kind == m.FIRST and last is not None and last.kind != m.MEDIAN:
            kind = m.MODEL  # what follows, and what this peer passes on while it trains
        return terms_of(*self._shared, kind, last)

    def entry(
        self, last: m.Value | None, whole: bool, start: Array | None
    ) -> tuple[m.Entry, Array]:
        """This peer's entry but for its digest, and the blob that is relayed."""
        finite = all(all_finite(values) for values in self.update.arrays(self.own))
        reach = peak = 0.0
        if finite and not whole:
            reach, peak, _ = measure(self.update.blocks(self.own, start))
        blob = self.own if whole else self.own[self.update.measured_size :]
        return m.Entry(self.terms(last), "", whole, finite, reach, peak), blob

    def relayed_size(self, entry: m.Entry) -> int | None:
        """Of an entry's blob, or None if this peer takes no such entry."""
        if not entry.whole:
            return len(self.own) - self.update.measured_size
        return len(self.own) if not self.by_pds or self.settings.fallback else None

    def wishes(self, value: m.Value | None, teller: int | None) -> dict[str, Wish]:
        """A value's blobs with their sizes, if it has this layout."""
        if value is None or value.layout != self.layout:
            return {}
        sizes = {value.result: len(self.own), value.memory: self._memory_size()}
        return {digest: (size, teller) for digest, size in sizes.items() if digest}

    @property
    def largest(self) -> int:
        """The most bytes that may follow a message."""
        iterate = 8 * (self.update.length + 4 * len(self._weights)) * self.by_pds
        return max(len(self.own), self._memory_size() * self.settings.spectral_filter, iterate)

    def solve(
        self, packs: Mapping[int, Array], base: Array | None, memory: Array | None
    ) -> Solved | None:
        """The median of whole updates by peer, or None if none is finite."""
        peers, update = list(packs), self.update
        points, origin = update.points_of(list(packs.values())), None
        settings = self.settings.solver(defended=self.kind != m.FIRST)
        if base is not None:
            origin = dict(enumerate(update.arrays(base)))
        senders = Senders(peers, *self._recall(memory)) if self._remembers else None
        try:
            found = find_median(points, self._weights[peers], settings, origin, senders)
        except NoPointLeft:
            return None
        finite = [place for place in range(len(peers)) if place not in found.excluded]
        voters, distances = tuple(peers[place] for place in finite), found.distances[finite]
        result = update.join(found.median.values())
        if self.kind == m.FIRST:
            # A median of random models is too small to train. So take one at the usual distance,
            # by rounded figures and then by number, so that all machines take the same.
            rounded = (distances / (distances.max() or 1)).round(4)
            ranks = sorted(zip(rounded, voters, strict=True))
            result = packs[ranks[len(ranks) // 2][1]]
        spread = majority_radius(distances, self._weights[list(voters)])
        remembered = self._remember(senders.memory, origin) if senders else None
        return Solved(result, remembered, voters, found.converged, spread)

    def agrees(self, own: Solved, result: Array, memory: Array | None) -> bool:
        """Whether another peer's result is this one's but for rounding."""
        update = self.update
        if not np.array_equal(own.result[update.measured_size :], result[update.measured_size :]):
            return False
        rounding = update.rounding * measure(update.blocks(own.result))[0]
        leeway = max(_LEEWAY, self.settings.tol) * own.spread + rounding
        close = measure(update.blocks(result, own.result))[0] <= leeway
        close = close and all(map(all_finite, update.arrays(result)))
        if own.memory is None or memory is None:
            return close and own.memory is memory
        (history, trail), (own_history, own_trail) = map(self._split, (memory, own.memory))
        return (
            close
            and np.array_equal(trail, own_trail)
            and np.allclose(history, own_history, atol=1e-3)
        )

    def counters(self, blobs: Mapping[int, Array]) -> Array:
        """The median of each value outside the distance, from the voters' relayed parts."""
        points = self.update.points_of(list(blobs.values()), counters_only=True)
        with numerics():
            flats = unmeasured_medians(points, np.arange(points.n), self._weights[list(blobs)])
        return self.update.join(flats.values(), counters_only=True)

    def has_finite_counters(self, blob: Array) -> bool:
        """Whether a relayed part may vote."""
        return all(map(all_finite, self.update.arrays(blob, counters_only=True)))

    def _memory_size(self) -> int:
        n = len(self._weights)
        trail = self.update.length * (self.kind != m.MEDIAN)
        return 8 * (sum(part.size for part in History.blank(n)[:-1]) + trail)

    def _split(self, blob: Array) -> list[Floats]:
        size = sum(part.size for part in History.blank(len(self._weights))[:-1])
        return np.split(blob.view("<f8"), [size])

    def _recall(self, blob: Array | None) -> tuple[Memory, Any]:
        memory, n = Memory(), len(self._weights)
        if blob is not None:
            (numbers, trail), blank = self._split(blob), History.blank(n)[:-1]
            parts = np.split(numbers, np.cumsum([part.size for part in blank])[:-1])
            shaped = (p.reshape(b.shape).astype(b.dtype) for p, b in zip(parts, blank, strict=True))
            memory.store(range(n), History(*shaped, merit=np.zeros(n)))  # type: ignore[misc]
            if trail.size:
                memory.trail = self.update.by_place(trail)  # type: ignore[assignment]
        return memory, memory.trail

    def _remember(self, memory: Memory, origin: Any) -> Array:
        parts = [part.ravel() for part in memory.recall(range(len(self._weights)))[:-1]]
        if origin is not None:
            memory.follow({place: origin[place] for place in range(len(self.update.measured))})  # type: ignore[misc]
            parts += (memory.trail or {}).values()
        return np.concatenate(parts, dtype="<f8").view(np.uint8)
