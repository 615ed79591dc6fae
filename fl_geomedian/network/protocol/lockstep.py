"""The links among the peers of a plan, over which they exchange numbers step by step."""

from collections.abc import Sequence

import networkx as nx
import numpy as np

from fl_geomedian.checks.arrays import all_finite
from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.pacemaker import NextView
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.stepwise import Waiting
from fl_geomedian.peers.topology import Topology


class Lockstep:
    """One view's `Wire`. Nothing that comes of them is trusted before it is checked."""

    def __init__(self, attempt: Attempt, graph: Graph) -> None:
        self._attempt, self._pacemaker, self._graph = attempt, attempt.pacemaker, graph
        self._members = sorted(graph)
        places = {peer: place for place, peer in enumerate(self._members)}
        self.place = places[attempt.ports.me]
        self.topology = Topology(nx.relabel_nodes(graph, places))
        self.step = self.exchanges = 0
        self.silent: tuple[int, ...] = ()  # the neighbours that this step waits for

    def send(self, neighbour: int, numbers: Array) -> None:
        """Send this step's numbers."""
        payload = np.ascontiguousarray(numbers).reshape(-1).view(np.uint8)
        self._attempt.ports.send(self._members[neighbour], m.STEP, self._key(), payload)

    def receive(self, senders: Sequence[int], count: int, dtype: str) -> Waiting[list[Array]]:
        """This step's `count` finite numbers from each of some neighbours."""
        replica, key = self._attempt.replica, self._key()
        peers = [self._members[k] for k in senders]

        def ready() -> bool:
            self.silent = tuple(sorted(k for k in peers if key not in replica.steps[k]))
            if self.silent and not all(replica.gossip.is_live(*e) for e in self._graph.edges()):
                self.silent = ()
                raise NextView("a link broke")
            return not self.silent

        yield from self._pacemaker.wait(ready)
        heard = {peer: replica.steps[peer].pop(key) for peer in peers}
        for peer, data in sorted(heard.items()):
            if len(data) != count * np.dtype(dtype).itemsize or not all_finite(data.view(dtype)):
                self.silent += (peer,)
                replica.complain(peer, "its vector is not finite, or has the wrong size")
        if self.silent:
            raise NextView(f"{replica.ports.named(self.silent)} sent a vector that is no use")
        self._pacemaker.progressed()
        return [data.view(dtype) for data in heard.values()]

    def _key(self) -> tuple[int, int, int]:
        return self._pacemaker.round, self._pacemaker.view, self.step
