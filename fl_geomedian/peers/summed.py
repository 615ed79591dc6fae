"""One peer's part in PDS on sketches, which sends whole vectors only in a few weighted sums.

The median is the mean of the points under their Weiszfeld weights, which are inversely proportional
to their distances from it. PDS finds those distances on sketches, and a sum over a spanning tree
forms the mean. Each peer then corrects its weight for the sketch's error in its distance, and PDS
continues. At the fixed point, the mean is the exact median.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.model.weights import majority_radius, shares
from fl_geomedian.peers.certificate import BLOCK, measure
from fl_geomedian.peers.coding import Differences
from fl_geomedian.peers.control import Control, exchange_limit
from fl_geomedian.peers.packing import add_unpacked, pack, packed_size
from fl_geomedian.peers.pds import FARTHEST
from fl_geomedian.peers.stepwise import Census, Stepper, Waiting, Wire
from fl_geomedian.peers.tree import spanning_tree, stream, total_of

# Only vectors longer than this are sketched. For shorter ones, full PDS sends little more.
LONG = 16_384
# Given k, this returns a new array with the k-th block of `BLOCK` numbers of a vector.
Blocks = Callable[[int], Array]
# Each sum reduces the error by about this factor, which is the relative error of a sketch.
_GAIN = 0.01
_MOST_SUMS = 8
# The weights have settled once they change by less than this multiple of `tol`. A lower value would
# often cost another sum, and a higher one would cost accuracy.
_SETTLED = 3
# Sums are sent in this dtype. Single bytes would lose more precision than the sketch does.
_WORD = "<i2"
# Every message has a fixed cost, so a step of a sum carries up to this many blocks.
_MOST_BLOCKS = 4
# Blocks share a step only if this many steps remain, and four for each level of the tree. Fewer
# would leave links idle while the pipeline fills.
_FEWEST_STEPS = 16
# No message of a sum has more bytes than this.
LONGEST_STEP = _MOST_BLOCKS * packed_size(BLOCK, _WORD)


class Mean:
    """A weighted mean of the peers' vectors, which is updated by sums of 16-bit integers.

    Each peer keeps the quantisation error of its message, and adds it to its next message.
    """

    def __init__(self, wire: Wire, blocks: Blocks, length: int, dtype: Any) -> None:
        self._wire = wire
        self._blocks = blocks
        self.value = np.zeros(length, dtype)
        self._lost = np.zeros(length, dtype)
        self.parts = [slice(k, min(k + BLOCK, length)) for k in range(0, length, BLOCK)]
        self._steps = self._plan_steps()

    def offset(self, k: int) -> Array:
        """Return the k-th block of this peer's vector minus the mean."""
        block = self._blocks(k)
        with np.errstate(all="ignore"):
            block -= self.value[self.parts[k]]
        return block

    def move(self, change: float) -> Waiting[None]:
        """Add `change` to this peer's coefficient in the mean.

        The peers' changes sum to one in the first call, and to zero in later calls.
        """

        @np.errstate(all="ignore")
        def add(step: int, from_children: list[Array]) -> Array:
            message = np.empty(sizes[step], np.uint8)
            for k, place in self._steps[step].items():
                lost = self._lost[self.parts[k]]
                total = self.offset(k) if change else np.zeros_like(lost)
                # A distant point's coefficient may be too small for float32.
                if abs(change) < 1e-30:
                    total = total.astype(float)
                total *= float(change)
                total += lost
                for received in from_children:
                    add_unpacked(total, received[place], _WORD)
                pack(total, _WORD, lost, message[place])
            return message

        @np.errstate(all="ignore")
        def take(step: int, message: Array) -> None:
            for k, place in self._steps[step].items():
                add_unpacked(self.value[self.parts[k]], message[place], _WORD)

        sizes = [places[max(places)].stop for places in self._steps]
        yield from stream(self._wire, sizes, "u1", add, take)

    def _plan_steps(self) -> list[dict[int, slice]]:
        """Return, for each step of a sum, its blocks and the bytes that each has in the message."""
        height = max(spanning_tree(self._wire.topology).depths.values())
        per_step = min(max(len(self.parts) // max(_FEWEST_STEPS, 4 * height), 1), _MOST_BLOCKS)
        steps: list[dict[int, slice]] = []
        for k, part in enumerate(self.parts):
            if k % per_step == 0:
                steps.append({})
            start = k % per_step * packed_size(BLOCK, _WORD)
            steps[-1][k] = slice(start, start + packed_size(part.stop - part.start, _WORD))
        return steps


def summed_median(
    wire: Wire, mean: Mean, census: Census, seed: str, tol: float, rounding: float
) -> Waiting[bool]:
    """Move `mean` from zero to the median, and return whether it converged.

    `seed` must be drawn after the vectors are fixed. Distances below `rounding` are treated as
    noise.
    """
    me = wire.place
    n = wire.topology.n
    base_weights = shares(census.weights)
    blocks = range(len(mean.parts))
    is_me = np.arange(n) == me
    reach, _, direction = measure(map(mean.offset, blocks), seed)
    with np.errstate(all="ignore"):
        control = Control(wire.topology, base_weights, census.reaches, np.inf, tol)
        scale = max(control.unit, reach / FARTHEST)
        coding = Differences(len(direction), len(wire.topology.graph[me]))
        stepper = Stepper(wire, control, direction * (reach / scale), None, coding)
    if control.finished:
        return True
    weights = base_weights
    coefficient = 0.0
    for sums in range(1, _MOST_SUMS + 1):
        level = max(_GAIN**sums, tol / 2)
        control.resume(weights, level / 5)
        stepper.pds.reweigh()
        yield from stepper.run(exchange_limit(wire.topology))
        with np.errstate(all="ignore"):
            own_distance = min(stepper.pds.report()[0, 0] * scale, 1e308)
        distances = (yield from total_of(wire, is_me * own_distance)).clip(0)
        spread = majority_radius(distances, base_weights)
        # The floor keeps the mean slightly off any point, on the side of the other points. That
        # point's weight is then corrected along the direction that decides whether it is the
        # median.
        floored = np.maximum(distances, max(level * spread, 1e-300))
        wanted = shares(weights * (floored[base_weights > 0].min() / floored).clip(max=1))[me]
        yield from mean.move(wanted - coefficient)
        coefficient = wanted
        near = tol * spread + rounding
        distance, _, direction = measure(map(mean.offset, blocks), seed)
        stretch = float(np.linalg.norm(direction)) or 1
        # If this peer's point coincides with the mean, its subgradient may take any direction.
        coincident = near / distance if distance > near else 1.0
        # This is the uncertainty that rounding causes in `stretch`.
        uncertainty = 4 * _GAIN * (rounding / distance if distance > rounding else 1)
        own_sums = base_weights[me] * np.concatenate(
            [[stretch * coincident, uncertainty], (1 - coincident) * direction]
        )
        total = yield from total_of(wire, np.concatenate([is_me * stretch, own_sums]))
        previous = weights
        weights = base_weights * total[:n].clip(0.5, 2)
        with np.errstate(all="ignore"):
            slack, uncertainty = total[n : n + 2]
            # Near a point, the slack can hide an error in the distance to that point. The error is
            # gone once the weights have settled.
            near_a_point = slack * spread > _SETTLED * near
            settled = (
                not near_a_point or abs(weights - previous).sum() <= _SETTLED * tol + uncertainty
            )
            if settled and np.linalg.norm(total[n + 2 :]) - slack <= tol:
                return True
    return False
