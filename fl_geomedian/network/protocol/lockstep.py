"""The links among the peers of a plan, over which they exchange numbers step by step."""

import math
from collections.abc import Sequence

import networkx as nx
import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.contest import Contest, NextView
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.stepwise import Waiting
from fl_geomedian.peers.topology import Topology


class Lockstep:
    """One view's `Wire`. Nothing that comes of them is trusted before it is checked."""

    def __init__(self, contest: Contest, graph: Graph) -> None:
        self._contest, self._graph, me = contest, graph, contest.ports.me
        self._members = sorted(graph)
        self.place, places = self._members.index(me), {k: i for i, k in enumerate(self._members)}
        self.topology = Topology(nx.relabel_nodes(graph, places))
        self.step = self.exchanges = 0
        self.silent: tuple[int, ...] = ()  # the neighbours that this step waits for
        # A liar can keep PDS going for ever, and must not use up the fallback's time.
        limit = contest.share if contest.work.settings.fallback else math.inf
        self._until = contest.replica.now + limit
        contest.trouble = "PDS had not converged: a peer lies, or it needs a later deadline"

    def send(self, neighbour: int, numbers: Array) -> None:
        """Send this step's numbers."""
        contest, payload = self._contest, np.ascontiguousarray(numbers).reshape(-1).view(np.uint8)
        key = contest.round, contest.view, self.step
        contest.ports.send(self._members[neighbour], m.STEP, key, payload)

    def receive(self, senders: Sequence[int], count: int, dtype: str) -> Waiting[list[Array]]:
        """This step's `count` finite numbers from each of some neighbours."""
        contest, steps = self._contest, self._contest.replica.steps
        key, board = (contest.round, contest.view, self.step), contest.board
        senders = [self._members[k] for k in senders]

        def ready() -> bool:
            if contest.replica.now > self._until:
                self.silent = ()
                raise NextView("PDS did not converge in its share of the deadline")
            self.silent = tuple(k for k in senders if key not in steps[k])
            if self.silent and not all(board.is_live(*edge) for edge in self._graph.edges()):
                self.silent = ()
                raise NextView("a link broke")
            return not self.silent

        yield from contest.wait(ready)
        heard = []
        for sender in senders:
            data = steps[sender].pop(key)
            if (
                len(data) != count * np.dtype(dtype).itemsize
                or not np.isfinite(data.view(dtype)).all()
            ):
                self.silent += (sender,)
                contest.replica.complain(sender, "its vector is not finite, or has the wrong size")
            else:
                heard.append(data.view(dtype))
        if self.silent:
            raise NextView(f"{contest.ports.named(self.silent)} sent a vector that is no use")
        contest.progressed()
        return heard
