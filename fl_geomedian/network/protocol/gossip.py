"""Gossip of signed messages to every connected peer, and tracking of which peers are reachable."""

from collections import Counter, defaultdict
from typing import Any

import networkx as nx

from fl_geomedian.network.protocol.messages import (
    GOSSIP,
    LINKS,
    UPDATE,
    BadMessage,
    LinkState,
    SignedMessage,
)
from fl_geomedian.network.protocol.parsing import BATCH
from fl_geomedian.network.protocol.ports import Ports
from fl_geomedian.peers.graphs import Graph

# At most this many messages are accepted from one signer on one topic within ten timeouts. An
# honest peer sends far fewer, so the limit only affects floods.
_RATE_LIMIT = 500


class Gossip:
    """A store of each signer's newest message on each topic of the current round."""

    def __init__(self, ports: Ports, round_number: int) -> None:
        self._ports = ports
        self.round = round_number
        self.now = 0.0
        self._held: defaultdict[str, dict[int, SignedMessage]] = defaultdict(dict)
        self._counts: Counter[tuple[str, int]] = Counter()
        self._counted_since = 0.0
        self._arrivals: dict[tuple[str, int], tuple[int | None, float]] = {}
        self._outgoing: defaultdict[int, list[SignedMessage]] = defaultdict(list)
        self._links = LinkState((), 0)
        # Each peer maps to the neighbours that it last reported receiving from.
        self._receives_from: defaultdict[int, set[int]] = defaultdict(set)
        self._reachable: set[int] | None = None

    def on(self, topic: str, view: int | None = None) -> dict[int, SignedMessage]:
        """Return the messages on a topic by signer, optionally only those of one view."""
        held = self._held[topic]
        return held if view is None else {k: s for k, s in held.items() if s.view == view}

    def sender(self, message: SignedMessage) -> int | None:
        """Return the neighbour that first delivered a stored message."""
        return self._arrivals[message.topic, message.signer][0]

    def arrival(self, message: SignedMessage) -> float:
        """Return the time at which a stored message arrived."""
        return self._arrivals[message.topic, message.signer][1]

    def broadcast(self, topic: str, view: int, body: Any) -> SignedMessage:
        """Sign a message, and queue it for all neighbours."""
        unsigned = SignedMessage(self._ports.me, self._round_of(topic), topic, view, body)
        signature = self._ports.keys.sign(self._ports.scope + unsigned.text)
        message = unsigned._replace(signature=signature)
        self._keep(message, None)
        return message

    def is_authentic(self, message: SignedMessage) -> bool:
        """Return whether a message's signature is valid. A stored message is not verified again."""
        known = self._held[message.topic].get(message.signer) == message
        return known or self._ports.keys.verify(
            message.signer, self._ports.scope + message.text, message.signature
        )

    def receive(self, neighbour: int, message: SignedMessage) -> None:
        """Store and forward a message if it is new. Raise `BadMessage` if it is forged."""
        topic, signer = message.topic, message.signer
        last = self._held[topic].get(signer)
        if message.round != self._round_of(topic):
            return
        if last and not self._replaces(message, last):
            return
        if self.now >= self._counted_since + 10 * self._ports.timeout:
            self._counts = Counter()
            self._counted_since = self.now
        if self._counts[topic, signer] >= _RATE_LIMIT:
            return
        if not self.is_authentic(message):
            raise BadMessage("it forwarded a forged message")
        if (topic, signer) == (LINKS, self._ports.me):
            self.broadcast(LINKS, message.view + 1, self._links)
        else:
            self._counts[topic, signer] += 1
            self._keep(message, neighbour)

    def turn(self, round_number: int) -> None:
        """Move to a later round, and keep only the link states."""
        self.round = round_number
        self._held = defaultdict(dict, {LINKS: self._held[LINKS]})
        self._counts.clear()

    def repeat(self, neighbour: int) -> None:
        """Queue all stored messages for a neighbour, which may have missed some."""
        self._outgoing[neighbour] = [s for held in self._held.values() for s in held.values()]

    def flush(self) -> None:
        """Send the queued messages in batches."""
        for neighbour, batch in self._outgoing.items():
            for first in range(0, len(batch), BATCH):
                self._ports.send(neighbour, GOSSIP, tuple(batch[first : first + BATCH]), None)
        self._outgoing.clear()

    @property
    def up(self) -> tuple[int, ...]:
        """The neighbours from which this peer currently receives."""
        return self._links.up

    def announce(self, **changes: Any) -> None:
        """Update this peer's link state, and broadcast it if it has changed."""
        self._links = self._links._replace(**changes)
        last = self._held[LINKS].get(self._ports.me)
        if not last or last.body != self._links:
            self.broadcast(LINKS, last.view + 1 if last else 0, self._links)

    def heartbeat(self) -> None:
        """Rebroadcast the link state as a heartbeat, so distant peers see that bytes are moving."""
        last = self._held[LINKS][self._ports.me]
        if self.now >= self.arrival(last) + self._ports.timeout / 4:
            self.broadcast(LINKS, last.view + 1, self._links)

    @property
    def last_heartbeat(self) -> float:
        """The time at which the latest link state from any peer arrived."""
        return max(map(self.arrival, self._held[LINKS].values()))

    def reachable(self) -> set[int]:
        """Return the peers from which a chain of working links leads to this one.

        A Byzantine peer cannot hide a peer that is reachable through honest ones.
        """
        if self._reachable is None:
            self._reachable = {self._ports.me}
            frontier = [self._ports.me]
            while frontier:
                discovered = self._receives_from[frontier.pop()] - self._reachable
                self._reachable |= discovered
                frontier += discovered
        return self._reachable

    def is_live(self, one: int, other: int) -> bool:
        """Return whether both ends of a link report receiving from each other."""
        return other in self._receives_from[one] and one in self._receives_from[other]

    def live_graph(self, peers: set[int]) -> Graph:
        """Return the graph of the live links among `peers`."""
        graph: Graph = nx.empty_graph(sorted(peers))
        edges = self._ports.graph.subgraph(peers).edges()
        graph.add_edges_from(edge for edge in edges if self.is_live(*edge))
        return graph

    def _round_of(self, topic: str) -> int:
        """Return the round that messages on a topic must carry. Link states outlive rounds."""
        return 0 if topic == LINKS else self.round

    def _replaces(self, new: SignedMessage, last: SignedMessage) -> bool:
        """Return whether `new` supersedes `last`.

        Signatures are not compared, because anyone can derive one valid signature from another.
        """
        if new.view != last.view or new.body == last.body:
            return new.view > last.view
        if new.signer == self._ports.me:
            # After a restart, this peer must learn its earlier link state in order to supersede it.
            return new.topic == LINKS
        # If a Byzantine peer signs two updates, all peers must keep the same one. Otherwise they
        # would refuse honest leaders.
        return new.topic == UPDATE and new.text > last.text

    def _keep(self, message: SignedMessage, source: int | None) -> None:
        self._held[message.topic][message.signer] = message
        self._arrivals[message.topic, message.signer] = source, self.now
        if message.topic == LINKS:
            neighbours = set(self._ports.graph[message.signer])
            self._receives_from[message.signer] = neighbours & set(message.body.up)
            self._reachable = None
        for neighbour in self._ports.graph[self._ports.me]:
            # A signer needs its own messages only after a restart, and `repeat` sends them then.
            if neighbour != source and (neighbour != message.signer or message.topic == LINKS):
                self._outgoing[neighbour].append(message)
