"""Map a topology onto the nodes that are present in a round."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import networkx as nx

from fl_geomedian.checks.names import check_name
from fl_geomedian.peers.graphs import TOPOLOGIES, Graph, make_graph, numbered

TopologyLike: TypeAlias = "str | Graph | Callable[[list[Any]], Graph]"


class Placement:
    """The assignment of node ids to positions in a topology.

    A name or a function is applied afresh to the nodes of each round. With a fixed graph, each node
    keeps its position.
    """

    def __init__(self, topology: TopologyLike) -> None:
        if isinstance(topology, str):
            check_name(topology, TOPOLOGIES, "topology")
        fixed = not isinstance(topology, str) and not callable(topology)
        labels = numbered(topology)[1] if fixed else []  # type: ignore[arg-type]
        # This is the number of positions of a fixed graph on 0 to n - 1, and otherwise zero.
        self._room = len(labels) if labels == list(range(len(labels))) else 0
        self._topology = topology
        self.places: dict[Any, int] = {}

    @property
    def fate_of_strangers(self) -> str:
        """A sentence for the log that says where nodes with new ids are placed."""
        if self._room:
            return "They take the vacant places on the graph, in the order of their ids."
        return "The graph has no place for them, so they form a chain."

    def admit(self, connected: Iterable[Any]) -> None:
        """Give new nodes the free positions of a fixed graph, and then those of absent nodes."""
        if isinstance(self._topology, str) or callable(self._topology):
            self.places = {}
            return
        present = set(connected)
        self._place(present)
        placeless = sorted(node for node in present if self.places[node] >= self._room)
        gone = [node for node, k in self.places.items() if k < self._room and node not in present]
        for new, old in zip(placeless, sorted(gone, key=self.places.__getitem__), strict=False):
            self.places[new] = self.places.pop(old)

    def _place(self, nodes: Iterable[Any]) -> None:
        last = max(self.places.values(), default=-1)
        self.places |= {
            node: k for k, node in enumerate(sorted({*nodes} - {*self.places}), last + 1)
        }

    def whole(self, nodes: list[Any]) -> str | list[list[int]]:
        """Return the topology in a form to send to the peers: its name, or its list of edges."""
        if isinstance(self._topology, str):
            return self._topology
        graph = self._topology(nodes) if callable(self._topology) else self._topology
        return [list(edge) for edge in numbered(graph)[0].edges()]

    def graph(self, nodes: Sequence[Any]) -> tuple[Graph, int]:
        """Return a connected graph with `nodes[k]` at k, and the number of components joined.

        Keeping only the largest component would let a few nodes hand a round to a Byzantine group.
        """
        if isinstance(self._topology, str):
            return make_graph(self._topology, len(nodes)), 1
        if callable(self._topology):
            whole = self._topology(list(nodes))
            places = {node: k for k, node in enumerate(nodes)}
        else:
            self._place(nodes)
            whole = self._topology
            places = self.places
        by_place = numbered(whole, connected=False)[1] == list(range(len(whole)))
        place = {places[node] if by_place else node: k for k, node in enumerate(nodes)}
        graph: Graph = nx.empty_graph(len(nodes))
        graph.add_edges_from((place[a], place[b]) for a, b in whole.subgraph(place).edges())
        parts = sorted(nx.connected_components(graph), key=min)
        graph.add_edges_from((max(one), min(other)) for one, other in itertools.pairwise(parts))
        return graph, len(parts)
