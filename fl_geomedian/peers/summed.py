"""PDS on sketches, for one peer: the whole vector crosses the graph only in a few weighted sums.

The median is the mean of the points weighted by one over their distances from it. PDS finds those
distances on sketches, and a sum over a tree forms the mean. Each peer then scales its vote by how
far the sketch has misjudged its distance, and PDS goes on. At the fixed point, the mean is exact.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.model.weights import majority_radius, shares
from fl_geomedian.peers.certificate import BLOCK, measure
from fl_geomedian.peers.coding import Differences
from fl_geomedian.peers.control import Control, exchange_limit
from fl_geomedian.peers.packing import pack, packed_size, unpack
from fl_geomedian.peers.pds import FARTHEST
from fl_geomedian.peers.stepwise import Census, Stepper, Waiting, Wire
from fl_geomedian.peers.tree import stream, total_of

LONG = 16_384  # numbers. Up to here, full PDS sends little more
Blocks = Callable[[int], Array]  # a new array with the k-th `BLOCK` numbers of a vector
_GAIN = 0.01  # of the error, in each sum: about that of a sketch
_MOST_SUMS = 8
_SETTLED = 3  # times `tol`. Lower would cost more rounds a further sum, and higher accuracy
_WORD = "<i2"  # of the sums. Bytes would lose more than the sketch does


class Mean:
    """A weighted mean of the peers' vectors, which moves by sums of 16-bit integers.

    Each peer keeps what rounding took from its message, and adds that to its next.
    """

    def __init__(self, wire: Wire, blocks: Blocks, length: int, dtype: Any) -> None:
        self._wire, self._blocks = wire, blocks
        self.value, self._lost = np.zeros(length, dtype), np.zeros(length, dtype)
        self.parts = [slice(k, min(k + BLOCK, length)) for k in range(0, length, BLOCK)]

    def offset(self, k: int) -> Array:
        """A block of this peer's vector less the mean."""
        block = self._blocks(k)
        with np.errstate(all="ignore"):
            block -= self.value[self.parts[k]]
        return block

    def move(self, change: float) -> Waiting[None]:
        """Change this peer's coefficient. The changes sum to one at first, and then to zero."""

        @np.errstate(all="ignore")
        def add(k: int, below: list[Array]) -> Array:
            lost = self._lost[self.parts[k]]
            total = self.offset(k) if change else np.zeros_like(lost)
            if abs(change) < 1e-30:  # a far point's coefficient may be too small for float32
                total = total.astype(float)
            total *= float(change)
            total += lost
            for message in below:
                total += unpack(message, len(lost), _WORD, total.dtype)
            return pack(total, _WORD, lost)

        @np.errstate(all="ignore")
        def take(k: int, message: Array) -> None:
            value = self.value[self.parts[k]]
            value += unpack(message, len(value), _WORD, value.dtype)

        sizes = [packed_size(part.stop - part.start, _WORD) for part in self.parts]
        yield from stream(self._wire, sizes, "u1", add, take)


def summed_median(
    wire: Wire, mean: Mean, census: Census, seed: str, tol: float, rounding: float
) -> Waiting[bool]:
    """Move `mean` from zero to the median, and say whether it got there.

    The `seed` must be drawn after the vectors are fixed. Distances under `rounding` mean nothing.
    """
    me, n, votes = wire.place, wire.topology.n, shares(census.weights)
    blocks, mine = range(len(mean.parts)), np.arange(n) == me
    reach, _, direction = measure(map(mean.offset, blocks), seed)
    with np.errstate(all="ignore"):
        control = Control(wire.topology, votes, census.reaches, np.inf, tol)
        scale = max(control.unit, reach / FARTHEST)
        coding = Differences(len(direction), len(wire.topology.graph[me]))
        stepper = Stepper(wire, control, direction * (reach / scale), None, coding)
    if control.finished:
        return True
    weights, coefficient = votes, 0.0
    for sums in range(1, _MOST_SUMS + 1):
        level = max(_GAIN**sums, tol / 2)
        control.resume(weights, level / 5)
        stepper.pds.reweigh()
        yield from stepper.run(exchange_limit(wire.topology))
        with np.errstate(all="ignore"):
            own = min(stepper.pds.report()[0, 0] * scale, 1e308)
        distances = (yield from total_of(wire, mine * own)).clip(0)
        spread = majority_radius(distances, votes)
        # The floor keeps the mean a little off any point, on the side to which the others pull. So
        # that point's vote is corrected for the very direction that decides if the median is on it.
        floored = np.maximum(distances, max(level * spread, 1e-300))
        wanted = shares(weights * (floored[votes > 0].min() / floored).clip(max=1))[me]
        yield from mean.move(wanted - coefficient)
        coefficient, near = wanted, tol * spread + rounding
        distance, _, direction = measure(map(mean.offset, blocks), seed)
        stretch = float(np.linalg.norm(direction)) or 1
        on = near / distance if distance > near else 1.0  # it then pulls whichever way helps
        blur = 4 * _GAIN * (rounding / distance if distance > rounding else 1)  # of the stretch
        own_sums = votes[me] * np.concatenate([[stretch * on, blur], (1 - on) * direction])
        total = yield from total_of(wire, np.concatenate([mine * stretch, own_sums]))
        last, weights = weights, votes * total[:n].clip(0.5, 2)
        with np.errstate(all="ignore"):
            slack, blur = total[n : n + 2]
            # Beside a point, the slack can hide an error in the distance from it. That is gone
            # once the votes have settled.
            beside = slack * spread > _SETTLED * near
            settled = not beside or abs(weights - last).sum() <= _SETTLED * tol + blur
            if settled and np.linalg.norm(total[n + 2 :]) - slack <= tol:
                return True
    return False
