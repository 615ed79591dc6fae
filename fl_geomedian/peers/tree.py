"""Sums over all peers: up a spanning tree and back down, so that all get the same bits."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import networkx as nx
import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.peers.stepwise import Waiting, Wire
from fl_geomedian.peers.topology import Topology


class Tree(NamedTuple):
    """By peer. The root is its own parent."""

    parents: dict[int, int]
    depths: dict[int, int]


@lru_cache(maxsize=2)
def spanning_tree(topology: Topology) -> Tree:
    """Shallow, and with two children a peer where the graph allows, so that none sends much."""
    graph = topology.graph
    root = min(nx.center(graph))
    parents, depths, children = {root: root}, {root: 0}, dict.fromkeys(graph, 0)
    while len(parents) < topology.n:
        *_, parent, child = min(
            (max(children[k], 1), depths[k], children[k], k, other)
            for k in parents
            for other in graph[k]
            if other not in parents
        )
        parents[child], depths[child] = parent, depths[parent] + 1
        children[parent] += 1
    return Tree(parents, depths)


def stream(
    wire: Wire,
    sizes: list[int],
    dtype: str,
    add: Callable[[int, list[Array]], Array],
    take: Callable[[int, Array], None],
) -> Waiting[None]:
    """Sum some chunks, whose messages have these `sizes`.

    `add` makes this peer's message for a chunk from its children's, and `take` gets the root's.
    In each step every chunk moves one link, so a tree of depth D adds only 2 D steps.
    """
    (parents, depths), me = spanning_tree(wire.topology), wire.place
    children = [k for k in sorted(parents) if parents[k] == me != k]
    height, depth, chunks = max(depths.values()), depths[me], range(len(sizes))
    below: list[Array] = []
    for tick in range(len(sizes) + 2 * height):
        wire.step += 1
        up, down = tick - height + depth, tick - height - depth
        if up in chunks and depth:
            wire.send(parents[me], add(up, below))
        elif up in chunks:
            total = add(up, below)
        if down in chunks:
            for child in children:
                wire.send(child, total)
            take(down, total)
        if up + 1 in chunks:
            below = yield from wire.receive(children, sizes[up + 1], dtype)
        if down + 1 in chunks and depth:
            (total,) = yield from wire.receive([parents[me]], sizes[down + 1], dtype)


def total_of(wire: Wire, own: Floats) -> Waiting[Floats]:
    """The sum of a short vector from each peer."""

    @np.errstate(all="ignore")
    def add(_: int, below: list[Array]) -> Array:
        return np.nan_to_num(sum(below, own)).astype("<f8")  # or a liar's overflow would be ours

    totals: list[Array] = []
    yield from stream(wire, [len(own)], "<f8", add, lambda _, total: totals.append(total))
    return totals[0]
