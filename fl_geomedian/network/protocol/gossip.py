"""Signed statements, passed on until every connected peer has them, and who can be reached."""

from collections import Counter, defaultdict
from typing import Any

import networkx as nx

from fl_geomedian.network.protocol.messages import LINKS, SAY, UPDATE, BadMessage, Links, Statement
from fl_geomedian.network.protocol.parsing import BATCH
from fl_geomedian.network.protocol.ports import Ports
from fl_geomedian.peers.graphs import Graph

_MOST = 500  # statements of one signer on one topic in ten timeouts: more only serve a flood


class Gossip:
    """Holds each signer's newest statement on each topic of the present round."""

    def __init__(self, ports: Ports, number: int) -> None:
        self._ports, self.round, self.now = ports, number, 0.0
        self._held: defaultdict[str, dict[int, Statement]] = defaultdict(dict)
        self._counts: Counter[tuple[str, int]] = Counter()
        self._counted_since = 0.0
        self._arrivals: dict[tuple[str, int], tuple[int | None, float]] = {}
        self._outgoing: defaultdict[int, list[Statement]] = defaultdict(list)
        self._links = Links((), 0)
        self._heard_by: defaultdict[int, set[int]] = defaultdict(set)  # as each peer last said
        self._reachable: set[int] | None = None

    def on(self, topic: str, view: int | None = None) -> dict[int, Statement]:
        """By signer, the statements on a topic, or only those of one view."""
        held = self._held[topic]
        return held if view is None else {k: s for k, s in held.items() if s.view == view}

    def teller(self, statement: Statement) -> int | None:
        """The neighbour from which a statement that is held came first."""
        return self._arrivals[statement.topic, statement.signer][0]

    def arrival(self, statement: Statement) -> float:
        """When it came."""
        return self._arrivals[statement.topic, statement.signer][1]

    def say(self, topic: str, view: int, body: Any) -> Statement:
        """Sign a statement, and send it out."""
        own = Statement(self._ports.me, 0 if topic == LINKS else self.round, topic, view, body)
        own = own._replace(signature=self._ports.keys.sign(self._ports.scope + own.text))
        self._keep(own, None)
        return own

    def is_authentic(self, statement: Statement) -> bool:
        """Check a signature, unless that was done."""
        known = self._held[statement.topic].get(statement.signer) == statement
        return known or self._ports.keys.verify(
            statement.signer, self._ports.scope + statement.text, statement.signature
        )

    def hear(self, neighbour: int, statement: Statement) -> None:
        """Take a statement if it is news. Raises `BadMessage` for a forged one."""
        topic, signer = statement.topic, statement.signer
        last = self._held[topic].get(signer)
        if statement.round != (0 if topic == LINKS else self.round):
            return
        if last and not self._replaces(statement, last):
            return
        if self.now >= self._counted_since + 10 * self._ports.timeout:
            self._counts, self._counted_since = Counter(), self.now
        if self._counts[topic, signer] >= _MOST:
            return
        if not self.is_authentic(statement):
            raise BadMessage("it passed on a forged statement")
        if (topic, signer) == (LINKS, self._ports.me):
            self.say(LINKS, statement.view + 1, self._links)
        else:
            self._counts[topic, signer] += 1
            self._keep(statement, neighbour)

    def turn(self, number: int) -> None:
        """Go on to a later round."""
        self.round, self._held = number, defaultdict(dict, {LINKS: self._held[LINKS]})
        self._counts.clear()

    def repeat(self, neighbour: int) -> None:
        """Tell a neighbour everything, since it may have missed some."""
        self._outgoing[neighbour] = [s for held in self._held.values() for s in held.values()]

    def flush(self) -> None:
        """Send what has gathered."""
        for neighbour, statements in self._outgoing.items():
            for first in range(0, len(statements), BATCH):
                self._ports.send(neighbour, SAY, tuple(statements[first : first + BATCH]), None)
        self._outgoing.clear()

    @property
    def up(self) -> tuple[int, ...]:
        """The neighbours that this peer hears."""
        return self._links.up

    def announce(self, **changes: Any) -> None:
        """Change what this peer says of its links."""
        self._links, last = self._links._replace(**changes), self._held[LINKS].get(self._ports.me)
        if not last or last.body != self._links:
            self.say(LINKS, last.view + 1 if last else 0, self._links)

    def pulse(self) -> None:
        """Repeat this peer's word on its links, so that distant peers see that bytes are moving."""
        last = self._held[LINKS][self._ports.me]
        if self.now >= self.arrival(last) + self._ports.timeout / 4:
            self.say(LINKS, last.view + 1, self._links)

    @property
    def last_pulse(self) -> float:
        """When any peer last spoke of its links."""
        return max(map(self.arrival, self._held[LINKS].values()))

    def reachable(self) -> set[int]:
        """The peers that this one hears, those that they hear, and so on. No liar can hide one."""
        if self._reachable is None:
            self._reachable, fresh = {self._ports.me}, [self._ports.me]
            while fresh:
                more = self._heard_by[fresh.pop()] - self._reachable
                self._reachable |= more
                fresh += more
        return self._reachable

    def is_live(self, one: int, other: int) -> bool:
        """Whether both ends of a link hear each other."""
        return other in self._heard_by[one] and one in self._heard_by[other]

    def live_graph(self, peers: set[int]) -> Graph:
        """The live links among some peers."""
        graph: Graph = nx.empty_graph(sorted(peers))
        edges = self._ports.graph.subgraph(peers).edges()
        graph.add_edges_from(edge for edge in edges if self.is_live(*edge))
        return graph

    def _replaces(self, new: Statement, last: Statement) -> bool:
        """Signatures are not compared: anyone can turn a valid one into another."""
        if new.view != last.view or new.body == last.body:
            return new.view > last.view
        if new.signer == self._ports.me:
            # After a restart, this peer's word on its links must overtake what it said before.
            return new.topic == LINKS
        # All keep the same one of a liar's two updates, or they would refuse honest leaders.
        return new.topic == UPDATE and new.text > last.text

    def _keep(self, statement: Statement, source: int | None) -> None:
        self._held[statement.topic][statement.signer] = statement
        self._arrivals[statement.topic, statement.signer] = source, self.now
        if statement.topic == LINKS:
            neighbours = set(self._ports.graph[statement.signer])
            self._heard_by[statement.signer] = neighbours & set(statement.body.up)
            self._reachable = None
        for neighbour in self._ports.graph[self._ports.me]:
            # A signer needs its own back only after a restart, and then gets everything.
            if neighbour != source and (neighbour != statement.signer or statement.topic == LINKS):
                self._outgoing[neighbour].append(statement)
