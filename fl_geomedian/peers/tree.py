"""An all-reduce up a spanning tree and back down, which gives every peer the same bits."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import networkx as nx
import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.peers.stepwise import Waiting, Wire
from fl_geomedian.peers.topology import Topology


class SpanningTree(NamedTuple):
    """Each peer's parent and depth in a spanning tree. The root is its own parent."""

    parents: dict[int, int]
    depths: dict[int, int]


@lru_cache(maxsize=2)
def spanning_tree(topology: Topology) -> SpanningTree:
    """Build a shallow tree, with two children per peer where possible, so that none sends much."""
    graph = topology.graph
    root = min(nx.center(graph))
    parents = {root: root}
    depths = {root: 0}
    children = dict.fromkeys(graph, 0)
    while len(parents) < topology.n:
        *_, parent, child = min(
            (max(children[k], 1), depths[k], children[k], k, other)
            for k in parents
            for other in graph[k]
            if other not in parents
        )
        parents[child] = parent
        depths[child] = depths[parent] + 1
        children[parent] += 1
    return SpanningTree(parents, depths)


def stream(
    wire: Wire,
    sizes: list[int],
    dtype: str,
    add: Callable[[int, list[Array]], Array],
    take: Callable[[int, Array], None],
) -> Waiting[None]:
    """Sum a sequence of chunks over all peers. `sizes` gives the length of each chunk's message.

    `add` computes this peer's message for a chunk from its children's messages, and `take` receives
    the root's total. The chunks are pipelined, so a tree of depth D adds only 2 D steps.
    """
    parents, depths = spanning_tree(wire.topology)
    me = wire.place
    children = [k for k in sorted(parents) if parents[k] == me != k]
    height = max(depths.values())
    depth = depths[me]
    chunks = range(len(sizes))
    from_children: list[Array] = []
    for tick in range(len(sizes) + 2 * height):
        wire.step += 1
        up = tick - height + depth
        down = tick - height - depth
        if up in chunks and depth:
            wire.send(parents[me], add(up, from_children))
        elif up in chunks:
            total = add(up, from_children)
        if down in chunks:
            for child in children:
                wire.send(child, total)
            take(down, total)
        if up + 1 in chunks:
            from_children = yield from wire.receive(children, sizes[up + 1], dtype)
        if down + 1 in chunks and depth:
            (total,) = yield from wire.receive([parents[me]], sizes[down + 1], dtype)


def total_of(wire: Wire, vector: Floats) -> Waiting[Floats]:
    """Return the sum of one short vector from each peer."""

    @np.errstate(all="ignore")
    def add(_: int, from_children: list[Array]) -> Array:
        # An overflow that a Byzantine peer causes must not make this peer's own message invalid.
        return np.nan_to_num(sum(from_children, vector)).astype("<f8")

    totals: list[Array] = []
    yield from stream(wire, [len(vector)], "<f8", add, lambda _, total: totals.append(total))
    return totals[0]
