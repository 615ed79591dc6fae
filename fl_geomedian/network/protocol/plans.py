"""Who runs PDS in a view, and over which links: the leader's plan, and what may excuse a peer."""

import networkx as nx

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.messages import Plan, Statement
from fl_geomedian.network.protocol.pacemaker import NextView
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.stepwise import Waiting

_TO_LINK = 2.0  # seconds in which a link may follow the last. Longer would delay a first round


class Planner:
    """Remembers, over one call's views, the links and peers that have stalled one."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt, self._pacemaker, self._gossip = attempt, attempt.pacemaker, attempt.gossip
        self._dropped: set[frozenset[int]] = set()
        self.stalled: set[int] = set()

    def make(self) -> Waiting[Plan]:
        """As the leader."""
        pacemaker, submissions = self._pacemaker, self._attempt.submissions
        replica, begun = self._attempt.replica, self._attempt.replica.now

        def all_are_ready() -> bool:
            live, quiet = submissions.live(), replica.now - max(begun, self._gossip.last_pulse)
            linked = live <= pacemaker.entered() and nx.is_connected(self._gossip.live_graph(live))
            return linked or quiet >= pacemaker.patience / 2

        yield from pacemaker.wait(all_are_ready)
        yield from pacemaker.wait(
            self._links_are_settled, most=min(_TO_LINK, pacemaker.patience / 4)
        )
        graph, entered = self._graph_about(self._attempt.ports.me), self._entered()
        if len(graph) < self._attempt.ports.validators.quorum(submissions.lenient):
            self._dropped, self.stalled = set(), set()  # some of them were only slow
            raise NextView("too few peers are linked to each other")
        updates, members = submissions.present(), sorted(graph)
        commitments = tuple(entered[k].body.commitment for k in members)
        return Plan(tuple(updates[k] for k in members), commitments, tuple(graph.edges()))

    def read(self, said: Statement) -> Graph:
        """The graph of a leader's plan."""
        plan: Plan = said.body
        graph: Graph = nx.empty_graph([one.signer for one in plan.updates])
        graph.add_edges_from(plan.edges)
        sound = len(graph) == len(plan.updates) == len(plan.commitments) and said.signer in graph
        known = all(self._attempt.ports.graph.has_edge(*edge) for edge in plan.edges)
        if not (sound and known and nx.is_connected(graph)):
            raise self._pacemaker.refusal("its plan makes no sense")
        return graph

    def required(self, graph: Graph) -> set[int]:
        """The peers that a plan must hold: all but those that a dropped link cuts off from it."""
        return set(self._graph_about(*graph))

    def _entered(self) -> dict[int, Statement]:
        return self._gossip.on(m.ENTER, self._pacemaker.view)

    def _graph_about(self, *peers: int) -> Graph:
        """The part of the usable graph that holds these peers."""
        self._drop_stalled_links()
        usable = self._attempt.submissions.live() & self._entered().keys()
        graph = self._gossip.live_graph(usable - (self.stalled - set(peers)))
        graph.remove_edges_from((min(link), max(link)) for link in self._dropped)
        parts = [part for part in nx.connected_components(graph) if part & set(peers)]
        return graph.subgraph(set[int]().union(*parts))

    def _links_are_settled(self) -> bool:
        """A plan that lacks links takes more exchanges, and its edge caps protect less."""
        gossip, live = self._gossip, self._attempt.submissions.live()
        if all(gossip.is_live(*edge) for edge in self._attempt.ports.graph.subgraph(live).edges()):
            return True
        return self._attempt.replica.now >= gossip.last_pulse + _TO_LINK

    def _drop_stalled_links(self) -> None:
        """Drop the links on which the last view stalled, unless the far end was waiting too.

        A peer that waits is at an earlier step than those that wait for it. So each link that is
        dropped has a faulty end, and honest peers never cut each other because of a third.
        """
        ports, reports = self._attempt.ports, {k: s.body for k, s in self._entered().items()}
        for peer, report in reports.items():
            for other in set(report.silent) & set(ports.graph[peer]):
                theirs, link = reports.get(other), frozenset((peer, other))
                was_waiting = theirs is not None and theirs.silent and theirs.step < report.step
                if not was_waiting and link not in self._dropped:
                    self._dropped.add(link)
                    text = (
                        f"{ports.names[peer]} says that it held pds up, so their link is not used"
                    )
                    self._attempt.replica.complain(other, text)
