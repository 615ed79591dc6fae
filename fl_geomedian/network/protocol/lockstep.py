"""PDS among the peers of a plan, each of which talks only to its neighbours, step by step."""

import math

import networkx as nx
import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.contest import Contest, NextView
from fl_geomedian.network.protocol.replica import Waiting
from fl_geomedian.passes.threads import numerics
from fl_geomedian.peers.control import REPORT, Control, exchange_limit
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.pds import FARTHEST, make_pds
from fl_geomedian.peers.topology import Topology
from fl_geomedian.updates.weights import majority_radius

_UNKNOWN = 1e100  # a report that is missing or makes no sense counts as far from done


class Lockstep:
    """One view's exchanges. Nothing that comes of them is trusted before it is checked."""

    def __init__(self, contest: Contest, graph: Graph) -> None:
        self._contest, self._graph, me = contest, graph, contest.ports.me
        self.members, self.neighbours = sorted(graph), sorted(graph[me])
        self.place = self.members.index(me)
        self.topology = Topology(
            nx.relabel_nodes(graph, {k: i for i, k in enumerate(self.members)})
        )
        self.step = self.exchanges = 0
        self.silent: tuple[int, ...] = ()  # the neighbours that this step waits for
        # A liar can keep PDS going for ever, and must not use up the fallback's time.
        limit = contest.share if contest.work.settings.fallback else math.inf
        self._until = contest.replica.now + limit
        contest.trouble = "PDS had not converged: a peer lies, or it needs a later deadline"

    def send(self, neighbour: int, numbers: Array) -> None:
        """Send this step's numbers."""
        contest, payload = self._contest, np.ascontiguousarray(numbers).reshape(-1).view(np.uint8)
        contest.ports.send(neighbour, m.STEP, (contest.round, contest.view, self.step), payload)

    def receive(self, senders: list[int], count: int, dtype: str = "<f8") -> Waiting[list[Array]]:
        """This step's `count` finite numbers from each of some neighbours."""
        contest, steps = self._contest, self._contest.replica.steps
        key, board = (contest.round, contest.view, self.step), contest.board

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

    def median(
        self, vector: Floats, weights: Floats, reaches: Floats, peaks: Floats
    ) -> Waiting[tuple[Floats, bool]]:
        """This peer's estimate of the median, starting from zero, and whether PDS has converged.

        The arrays are by member. Each message also carries the stage's reports so far.
        """
        settings, topology, n = self._contest.work.settings, self.topology, len(self.members)
        cap = topology.edge_cap(settings.edge_cap)
        with numerics():
            peak = majority_radius(peaks, weights)
            control = Control(
                topology, weights, reaches, peak, settings.tol, distrustful=cap is not None
            )
            target = vector / max(control.unit, peaks[self.place] / FARTHEST)
            peer = make_pds(control, np.array([self.place]), target[None], np.zeros(1), cap)
        limit = settings.max_exchanges or exchange_limit(topology, distrustful=cap is not None)
        reports = np.full((n, REPORT), -1.0)
        for exchange in range(1, limit + 1):
            if control.finished:
                break
            self.step, self.exchanges = self.step + 1, self.exchanges + 1
            own = np.concatenate([reports.ravel(), peer.estimates[0]], dtype="<f8")
            for neighbour in self.neighbours:
                self.send(neighbour, own)
            heard = np.array((yield from self.receive(self.neighbours, len(own)))).reshape(
                -1, len(own)
            )
            for theirs in heard[:, : reports.size]:
                reports = np.where(reports < 0, theirs.reshape(n, REPORT), reports)
            with numerics():
                peer.hear(heard[:, reports.size :])
                if exchange % control.stage_length == 0:
                    if exchange > control.stage_length:
                        control.renew(np.where(reports < 0, _UNKNOWN, reports).clip(max=_UNKNOWN))
                    reports = np.full((n, REPORT), -1.0)
                    reports[self.place] = peer.report()[0].clip(max=_UNKNOWN)
        with np.errstate(all="ignore"):
            return peer.estimates[0] * control.unit, control.converged
