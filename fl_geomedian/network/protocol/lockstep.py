"""The links over which the peers of a PDS plan exchange vectors, one step at a time."""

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
    """The `Wire` of one view. Whatever is computed over it is untrusted until it is verified."""

    def __init__(self, attempt: Attempt, graph: Graph) -> None:
        self._attempt = attempt
        self._pacemaker = attempt.pacemaker
        self._graph = graph
        self._members = sorted(graph)
        places = {peer: place for place, peer in enumerate(self._members)}
        self.place = places[attempt.ports.me]
        self.topology = Topology(nx.relabel_nodes(graph, places))
        self.step = self.exchanges = 0
        # These are the neighbours that the current step is still waiting for.
        self.silent: tuple[int, ...] = ()

    def send(self, neighbour: int, numbers: Array) -> None:
        """Send this step's numbers to a neighbour."""
        payload = np.ascontiguousarray(numbers).reshape(-1).view(np.uint8)
        self._attempt.ports.send(self._members[neighbour], m.STEP, self._key(), payload)

    def receive(self, senders: Sequence[int], count: int, dtype: str) -> Waiting[list[Array]]:
        """Wait for `count` finite numbers from each of `senders`.

        Raise `NextView` on a bad vector.
        """
        replica = self._attempt.replica
        key = self._key()
        peers = [self._members[k] for k in senders]

        def ready() -> bool:
            self.silent = tuple(sorted(k for k in peers if key not in replica.steps[k]))
            if self.silent and not all(replica.gossip.is_live(*e) for e in self._graph.edges()):
                self.silent = ()
                raise NextView("a link broke")
            return not self.silent

        yield from self._pacemaker.wait(ready)
        received = {peer: replica.steps[peer].pop(key) for peer in peers}
        for peer, data in sorted(received.items()):
            if len(data) != count * np.dtype(dtype).itemsize or not all_finite(data.view(dtype)):
                self.silent += (peer,)
                replica.warn_about(peer, "its vector is not finite, or has the wrong size")
        if self.silent:
            raise NextView(f"{replica.ports.named(self.silent)} sent an invalid vector")
        self._pacemaker.progressed()
        return [data.view(dtype) for data in received.values()]

    def _key(self) -> tuple[int, int, int]:
        return self._pacemaker.round, self._pacemaker.view, self.step
