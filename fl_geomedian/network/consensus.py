"""The "pds" method among real peers.

When a link breaks, its ends flood that. Peers that hear of it stop sending vectors, and once all
must have heard, all begin again on the graph that is left. So a vector whose peer is gone leaves
no trace in the result.
"""

import networkx as nx
import numpy as np

from fl_geomedian.central.columns import unmeasured_medians
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.network import census
from fl_geomedian.network.census import Entrant
from fl_geomedian.network.flood import Flood
from fl_geomedian.network.result import Agreed, RoundFailed
from fl_geomedian.network.update import Update
from fl_geomedian.network.wire import Note
from fl_geomedian.peers.control import Control, exchange_limit
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.pds import FARTHEST, Pds, make_pds
from fl_geomedian.peers.topology import Topology
from fl_geomedian.updates.weights import majority_radius

CENSUS, REPORT, CUT = "census", "report", "cut:"


class Consensus:
    """One peer's part in one round."""

    def __init__(
        self, flood: Flood, tol: float, max_exchanges: int | None, edge_cap: float | str | None
    ) -> None:
        self._flood, self._links, self._me = flood, flood.links, flood.config.me
        self._tol, self._max_exchanges, self._edge_cap = tol, max_exchanges, edge_cap
        self._announced: set[int] = set()
        self._exchanges = 0
        flood.is_open = self._is_cut

    def run(self, update: Update) -> Agreed:
        """Take part until the peers that are left have finished."""
        vectors = update.points.vectors(update.measured)
        vector = vectors.matrix()[0]
        own = census.introduce(vector, update)
        self._flood.poll(CENSUS, census.write_entrant(own))
        for _ in range(self._flood.span):
            self._step()
        bodies = self._flood.answers(CENSUS).items()
        read = {k: census.read_entrant(body, len(own.counters)) for k, body in bodies}
        entrants = {k: entrant for k, entrant in read.items() if entrant}
        finished = None
        while finished is None:
            graph = self._settled_graph(set(entrants))
            present = [entrants[k] for k in sorted(graph)]
            finished = self._attempt(graph, present, vector if own.vote else np.zeros(len(vector)))
        estimate, converged = finished
        flats = dict(zip((e.key for e in update.measured), vectors.split(estimate), strict=True))
        counters = update.unpack(update.counters, [e.counters for e in present if e.vote])
        flats |= unmeasured_medians(counters, np.arange(counters.n), np.ones(counters.n))
        voters = {k for k in graph if entrants[k].vote}
        return Agreed(update.points.restore(flats), voters, converged, self._exchanges)

    def _attempt(
        self, graph: Graph, entrants: list[Entrant], vector: Floats
    ) -> tuple[Floats, bool] | None:
        """Run PDS on `graph`. None means that a link broke first."""
        nodes, settled = sorted(graph), self._last_cut()
        topology = Topology(nx.relabel_nodes(graph, {k: place for place, k in enumerate(nodes)}))
        peer = self._start(topology, nodes.index(self._me), entrants, vector)
        control, neighbours = peer.control, sorted(graph[self._me])
        limit = self._max_exchanges or exchange_limit(
            topology, distrustful=self._edge_cap is not None
        )
        for exchange in range(1, limit + 1):
            if control.finished:
                break
            self._exchanges += 1
            heard = self._step(peer.estimates.astype("<f8", copy=False).ravel().view(np.uint8))
            if self._last_cut() > settled:
                return None
            peer.hear(self._messages(heard, neighbours, len(vector)))
            if exchange % control.stage_length == 0:
                if exchange > control.stage_length:
                    reports = self._flood.answers(REPORT)
                    control.renew(np.array([census.read_report(reports.get(k)) for k in nodes]))
                self._flood.poll(REPORT, census.write_numbers(peer.report()[0]))
        # Wait for news of any link that broke before the end. Later breaks change nothing.
        end = self._links.tick
        for _ in range(self._flood.span):
            self._step()
            if any(settled < note.tick <= end for note in self._cuts()):
                return None
        return peer.estimates[0] * control.unit, control.converged

    def _start(
        self, topology: Topology, place: int, entrants: list[Entrant], vector: Floats
    ) -> Pds:
        votes, reaches, peaks = np.array([entrant[:3] for entrant in entrants]).T
        if not votes.any():
            raise RoundFailed("no peer's update is finite")
        cap, peak = topology.edge_cap(self._edge_cap), majority_radius(peaks, votes)
        control = Control(topology, votes, reaches, peak, self._tol, distrustful=cap is not None)
        target = vector / max(control.unit, peaks[place] / FARTHEST)
        return make_pds(control, np.array([place]), target[None], np.zeros(1), cap)

    def _messages(self, heard: dict[int, Array], neighbours: list[int], size: int) -> Floats:
        messages = np.full((len(neighbours), size), np.nan)
        for row, neighbour in zip(messages, neighbours, strict=True):
            if neighbour in heard:
                row[:] = heard.pop(neighbour).view("<f8")
                if not np.isfinite(row).all():
                    self._links.cut(neighbour, "its vector is not finite")
        return messages

    def _settled_graph(self, entrants: set[int]) -> Graph:
        """Wait until all know of the cuts that this peer knows of. Return its part of the graph."""
        while self._links.tick < self._last_cut() + self._flood.span:
            self._step()
        graph = self._flood.config.graph.subgraph(entrants).copy()
        graph.remove_edges_from((n.origin, int(n.topic.removeprefix(CUT))) for n in self._cuts())
        part = nx.node_connected_component(graph, self._me)
        self._flood.require_majority(set(part))
        return graph.subgraph(part)

    def _step(self, payload: Array | None = None) -> dict[int, Array]:
        heard = self._flood.step(payload)
        for neighbour in self._links.cuts.keys() - self._announced:
            self._announced.add(neighbour)
            self._flood.say(f"{CUT}{neighbour}")
        return heard

    def _is_cut(self, note: Note) -> bool:
        ends = self._flood.config.graph[note.origin]
        return not note.body and any(note.topic == f"{CUT}{end}" for end in ends)

    def _cuts(self) -> list[Note]:
        topics = [own for topic, own in self._flood.notes.items() if topic.startswith(CUT)]
        return [note for by_origin in topics for notes in by_origin.values() for note in notes]

    def _last_cut(self) -> int:
        return max((note.tick for note in self._cuts()), default=0)
