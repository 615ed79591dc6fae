"""The leader's plan of which peers and links run PDS in a view, and the followers' checks of it."""

import networkx as nx

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.messages import PdsPlan, SignedMessage
from fl_geomedian.network.protocol.pacemaker import NextView
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.stepwise import Waiting

# The leader waits this many seconds for another link to come up. A longer wait would delay the
# first round.
_LINK_WAIT = 2.0


class Planner:
    """The maker and checker of plans.

    It remembers the links and peers that stalled earlier views.
    """

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._pacemaker = attempt.pacemaker
        self._gossip = attempt.gossip
        self._dropped: set[frozenset[int]] = set()
        self.stalled: set[int] = set()

    def make(self) -> Waiting[PdsPlan]:
        """Make a plan as the leader, once the peers and their links are ready."""
        pacemaker, submissions = self._pacemaker, self._attempt.submissions
        replica = self._attempt.replica
        begun = self._attempt.replica.now

        def all_are_ready() -> bool:
            live = submissions.live()
            quiet = replica.now - max(begun, self._gossip.last_heartbeat)
            linked = live <= pacemaker.entered() and nx.is_connected(self._gossip.live_graph(live))
            return linked or quiet >= pacemaker.patience / 2

        yield from pacemaker.wait(all_are_ready)
        yield from pacemaker.wait(
            self._links_are_settled, most=min(_LINK_WAIT, pacemaker.patience / 4)
        )
        graph = self._graph_around(self._attempt.ports.me)
        entered = self._entered()
        if len(graph) < self._attempt.ports.validators.quorum(submissions.lenient):
            # Some of the excluded links and peers were only slow, so all get another chance.
            self._dropped = set()
            self.stalled = set()
            raise NextView("too few peers are linked to each other")
        updates = submissions.present()
        members = sorted(graph)
        commitments = tuple(entered[k].body.commitment for k in members)
        return PdsPlan(tuple(updates[k] for k in members), commitments, tuple(graph.edges()))

    def read(self, message: SignedMessage) -> Graph:
        """Validate the plan in a leader's message, and return its graph."""
        plan: PdsPlan = message.body
        graph: Graph = nx.empty_graph([update.signer for update in plan.updates])
        graph.add_edges_from(plan.edges)
        consistent = (
            len(graph) == len(plan.updates) == len(plan.commitments) and message.signer in graph
        )
        edges_exist = all(self._attempt.ports.graph.has_edge(*edge) for edge in plan.edges)
        if not (consistent and edges_exist and nx.is_connected(graph)):
            raise self._pacemaker.refusal("its plan is invalid")
        return graph

    def required(self, graph: Graph) -> set[int]:
        """Return the peers that a plan must include: all that usable links connect to its graph."""
        return set(self._graph_around(*graph))

    def _entered(self) -> dict[int, SignedMessage]:
        return self._gossip.on(m.ENTER, self._pacemaker.view)

    def _graph_around(self, *peers: int) -> Graph:
        """Return the connected components of the usable graph that contain `peers`."""
        self._drop_stalled_links()
        usable = self._attempt.submissions.live() & self._entered().keys()
        graph = self._gossip.live_graph(usable - (self.stalled - set(peers)))
        graph.remove_edges_from((min(link), max(link)) for link in self._dropped)
        parts = [part for part in nx.connected_components(graph) if part & set(peers)]
        return graph.subgraph(set[int]().union(*parts))

    def _links_are_settled(self) -> bool:
        """Return whether all links are up, or none has come up for a while.

        Waiting pays, because a plan with fewer links needs more exchanges, and its edge caps
        protect less.
        """
        gossip = self._gossip
        live = self._attempt.submissions.live()
        if all(gossip.is_live(*edge) for edge in self._attempt.ports.graph.subgraph(live).edges()):
            return True
        return self._attempt.replica.now >= gossip.last_heartbeat + _LINK_WAIT

    def _drop_stalled_links(self) -> None:
        """Drop the links on which the last view stalled, unless the other end was waiting too.

        A waiting peer is at an earlier step than the peers that wait for it. So every dropped link
        has a faulty end, and a third peer cannot make two honest peers drop their link.
        """
        ports = self._attempt.ports
        reports = {k: s.body for k, s in self._entered().items()}
        for peer, report in reports.items():
            for other in set(report.silent) & set(ports.graph[peer]):
                theirs = reports.get(other)
                link = frozenset((peer, other))
                was_waiting = theirs is not None and theirs.silent and theirs.step < report.step
                if not was_waiting and link not in self._dropped:
                    self._dropped.add(link)
                    text = (
                        f"{ports.names[peer]} reports that it stalled pds, so their link is unused"
                    )
                    self._attempt.replica.warn_about(other, text)
