"""Run every peer's generator in this process, and count the bytes that each sends."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.model.weights import majority_radius
from fl_geomedian.peers.certificate import BLOCK, measure
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.stepwise import Census, Result, Waiting
from fl_geomedian.peers.summed import Mean, summed_median
from fl_geomedian.peers.topology import Topology


class LocalWire:
    """An in-process `Wire`. `sent` counts bytes by dtype, and only the long sums use uint8."""

    def __init__(self, topology: Topology, place: int, post: dict[tuple[int, ...], Array]) -> None:
        self.topology = topology
        self.place = place
        self._post = post
        self.step = self.exchanges = 0
        self.sent = Counter[str]()

    def send(self, neighbour: int, numbers: Array) -> None:
        self._post[self.place, neighbour, self.step] = numbers
        self.sent[numbers.dtype.name] += numbers.nbytes

    def receive(self, senders: Sequence[int], count: int, dtype: str) -> Waiting[list[Array]]:
        keys = [(sender, self.place, self.step) for sender in senders]
        while not all(key in self._post for key in keys):
            yield
        return [self._post.pop(key) for key in keys]


def run_in_turns(
    topology: Topology, part: Callable[[LocalWire], Waiting[Result]]
) -> tuple[list[Result], list[LocalWire]]:
    """Advance the peers' generators in turn, and return each peer's result and wire."""
    post: dict[tuple[int, ...], Array] = {}
    wires = [LocalWire(topology, place, post) for place in range(topology.n)]
    running = dict(enumerate(map(part, wires)))
    results = {}
    while running:
        before = [wire.step for wire in wires], len(post), len(running)
        for place in list(running):
            try:
                next(running[place])
            except StopIteration as end:
                results[place] = end.value
                del running[place]
        if before == ([wire.step for wire in wires], len(post), len(running)):
            raise RuntimeError("the peers are waiting for each other")
    return [results[place] for place in range(topology.n)], wires


def sums_in_turns(
    points: Array, graph: Graph, weights: Floats | None = None, tol: float = 1e-6, seed: str = ""
) -> tuple[list[Array], bool, list[LocalWire]]:
    """Run sketched PDS on the rows. Return each peer's result, convergence, and the wires."""

    def block(row: Array, k: int) -> Floats:
        return row[k * BLOCK : (k + 1) * BLOCK].astype(np.float64)

    (n, length) = points.shape
    eps = max(float(np.finfo(points.dtype).eps), 1e-13)
    count = -(-length // BLOCK)
    sizes = np.array([measure(block(row, k) for k in range(count))[:2] for row in points])
    census = Census(np.ones(n) if weights is None else weights, *sizes.T)
    rounding = eps * majority_radius(census.reaches, census.weights) / 3

    def part(wire: LocalWire) -> Waiting[tuple[Array, bool]]:
        mean = Mean(wire, partial(block, points[wire.place]), length, points.dtype)
        return mean.value, (yield from summed_median(wire, mean, census, seed, tol, rounding))

    results, wires = run_in_turns(Topology(graph), part)
    return [mean for mean, _ in results], all(converged for _, converged in results), wires
