"""One peer as a state machine, which receives events and sends messages through its ports.

A replica forwards signed messages and blobs, and follows decisions, even while its owner is
training. It votes only during a call, which is a generator that yields whenever it must wait.
"""

import math
from collections import Counter, defaultdict
from typing import Any

from fl_geomedian.checks.types import Array
from fl_geomedian.network import notices
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.blobs import Blobs, WantList
from fl_geomedian.network.protocol.gossip import Gossip
from fl_geomedian.network.protocol.ledger import Ledger, blobs_of
from fl_geomedian.network.protocol.messages import QuorumCertificate, SignedMessage, Value
from fl_geomedian.network.protocol.ports import Ports
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.peers.stepwise import Waiting
from fl_geomedian.peers.summed import LONGEST_STEP

# At most this many whole vectors from one neighbour are buffered, because an honest neighbour is at
# most one step ahead.
_AHEAD = 2
# A step of up to this many bytes is a chunk. In a tree sum, a neighbour may be ahead by two chunks
# for each peer.
_CHUNK = LONGEST_STEP


class Replica:
    """The state machine of one peer.

    The driver reports events through the methods from `begin` to `warn_about`, and then calls
    `poll`.
    """

    def __init__(self, ports: Ports, ledger: Ledger) -> None:
        self.ports = ports
        self.ledger = ledger
        self.now = 0.0
        self.gossip = Gossip(ports, ledger.round)
        self.blobs = Blobs(ports)
        # The work of the latest call determines which sizes of blob are accepted.
        self.work: Work | None = None
        self.steps: defaultdict[int, dict[tuple[int, ...], Array]] = defaultdict(dict)
        # These are the digests of the blobs that the current view has produced.
        self.kept: set[str] = set()
        # While a view's timer runs, whole updates that are submitted after this time are fetched
        # only if the leader names them. A stream of them would keep the votes off the links.
        self.fetches_until = math.inf
        # This is the newest lock that a leader has proposed, with the neighbour that delivered it.
        self.proposed_lock: tuple[QuorumCertificate, int | None] | None = None
        # Each neighbour maps to the last time that its link carried bytes of a vector.
        self.moved: dict[int, float] = {}
        # These peers missed the last round, and have been unreachable since.
        self.gone: set[int] = set()
        # This is the digest of this peer's update in the last result, if it is known.
        self.used_update = ""
        # These peers have submitted newer updates than the last result was computed from.
        self.outdated: set[int] = set()
        # These are the messages, by topic, from which the last round's report can be made.
        self.closing: dict[str, dict[int, SignedMessage]] = {}
        # Each neighbour maps to the round that it reports being in.
        self._neighbour_rounds: dict[int, int] = {}
        self._call: Waiting[Any] | None = None
        # This neighbour delivered the last decision.
        self._decision_sender: int | None = None
        self._unstored = True
        self._warned: set[tuple[int, str]] = set()
        self._synced: set[int] = set()
        for digest in self._stored_digests():
            blob = ports.storage.blob(digest)
            if blob is not None:
                self.blobs.held[m.BlobId(digest, len(blob))] = blob
        self.gossip.announce(inherited=0 if ledger.last else ledger.round)

    def begin(self, work: Work | None, call: Waiting[Any] | None) -> None:
        """Start a call, or cancel it with None. `poll` raises its error or its `StopIteration`."""
        if self._call is not None:
            self._call.close()
        self.work = work
        self._call = call
        self.fetches_until = math.inf
        self.blobs.span = work.span if work else 0

    def opened(self, neighbour: int) -> None:
        """Resend everything to a neighbour that has just started listening."""
        self._synced.discard(neighbour)
        self._repeat(neighbour)

    def linked(self, neighbour: int, up: bool) -> None:
        """Record that this peer has started or stopped receiving from a neighbour."""
        others = set(self.gossip.up) - {neighbour}
        self.gossip.announce(up=tuple(sorted(others | {neighbour} if up else others)))
        if up:
            self.blobs.repeat(neighbour)

    def moving(self, neighbour: int) -> None:
        """Record that the link with a neighbour is carrying bytes of a long vector."""
        self.moved[neighbour] = self.now
        self.gossip.heartbeat()

    def unsent(self, neighbour: int, name: m.BlobId) -> None:
        """Restore a request whose blob was dropped before it was sent, in case the blob returns."""
        self.blobs.receive(neighbour, m.GET, name, None)

    def received(self, neighbour: int, kind: str, content: Any, payload: Array | None) -> None:
        """Handle a parsed message from a neighbour."""
        try:
            if kind == m.GOSSIP:
                for message in content:
                    self.gossip.receive(neighbour, message)
            elif kind == m.DECIDED:
                self._neighbour_rounds[neighbour] = content.round + 1
                if content.round >= self.ledger.round and self.proves(content, m.PRECOMMIT):
                    self._decide(content, neighbour)
            elif kind == m.STEP:
                self._hold_step(self.steps[neighbour], content, payload)
            elif kind != m.SYNC:
                self.blobs.receive(neighbour, kind, content, payload)
            elif neighbour not in self._synced:
                self._synced.add(neighbour)
                self._repeat(neighbour)
        except m.BadMessage as fault:
            self.warn_about(neighbour, str(fault))

    def warn_about(self, peer: int, reason: str) -> None:
        """Log a warning about a peer, at most once per round for each reason."""
        if (peer, reason) not in self._warned:
            self._warned.add((peer, reason))
            self.ports.warn(notices.PEER_PROBLEM, peer=self.ports.names[peer], reason=reason)

    def poll(self, now: float) -> None:
        """Act on the events so far. Call this after events, and several times per timeout."""
        self.now = self.gossip.now = now
        try:
            # Two passes are needed: the call's own vote may decide the round, which may end the
            # call.
            for _ in range(2):
                self._follow()
                if self._call is not None:
                    next(self._call)
        except BaseException:
            self.begin(self.work, None)
            self.kept = set()
            raise
        finally:
            self.gossip.flush()
            last_transfer = {k: self.moved.get(k, -math.inf) for k in self.gossip.up}
            kept = {*self._stored_digests(), *self.kept}
            self.blobs.synchronise(self._wanted(), kept, last_transfer, now)

    def leader(self, view: int) -> int:
        """Return the leader of a view. The role rotates with each round and each view."""
        return (self.ledger.round + view) % self.ports.validators.n

    def from_leader(self, topic: str, view: int) -> SignedMessage | None:
        """Return the leader's signed message on `topic` in `view`, if it has arrived."""
        message = self.gossip.on(topic).get(self.leader(view))
        return message if message and message.view == view else None

    def proves(self, certificate: QuorumCertificate, topic: str) -> bool:
        """Return whether a certificate holds valid votes on `topic` from a quorum."""
        round_number, view, value, votes = certificate
        if value.weak and not (self.ports.validators.lenient and value.kind == m.MEDIAN):
            return False
        vote = value.vote
        signed = dict(votes)
        return len(signed) >= self.ports.validators.quorum(value.weak) and all(
            self.gossip.is_authentic(
                SignedMessage(signer, round_number, topic, view, vote, signature)
            )
            for signer, signature in signed.items()
        )

    def tally(self, topic: str, view: int, value: Value) -> QuorumCertificate | None:
        """Return a certificate of the votes for `value`, or None if they are short of a quorum."""
        cast = self.gossip.on(topic, view)
        quorum = self.ports.validators.quorum(value.weak)
        if len(cast) < quorum:
            return None
        vote = value.vote
        votes = tuple((k, cast[k].signature) for k in sorted(cast) if cast[k].body == vote)
        certificate = QuorumCertificate(self.ledger.round, view, value, votes)
        return certificate if len(votes) >= quorum else None

    def holds(self, value: Value | None) -> bool:
        """Return whether this peer has all blobs of a value that a quorum has checked."""
        return all(map(self.blobs.find, blobs_of(value)))

    def blob_of(self, digest: str) -> Array:
        """Return a blob of a value for which `holds` is true."""
        return self.blobs.held[self.blobs.find(digest) or m.BlobId(digest, 0)]

    def is_needed(self) -> bool:
        """Return whether a neighbour may still need to fetch the last result from this peer."""
        last = self.ledger.last
        own_round = self.ledger.round
        held = [name for digest in blobs_of(last) if (name := self.blobs.find(digest))]

        def is_served(neighbour: int) -> bool:
            their_round = self._neighbour_rounds.get(neighbour, 0)
            has_all = all(self.blobs.is_at(neighbour, name) for name in held)
            return their_round > own_round or (their_round == own_round and has_all)

        if last is None:
            return False
        owed = (k for k in self.gossip.up if k in last.submitted or last.kind != m.MEDIAN)
        return not all(map(is_served, owed))

    def _hold_step(
        self, waiting: dict[tuple[int, ...], Array], key: tuple[int, ...], payload: Array | None
    ) -> None:
        if payload is None or not (self.work and self.work.by_pds):
            return
        waiting[key] = payload
        large = [step for step in waiting if len(waiting[step]) > _CHUNK]
        if len(large) > _AHEAD:
            del waiting[min(large)]
        if len(waiting) > 4 + 2 * self.ports.validators.n:
            del waiting[min(waiting)]

    def _follow(self) -> None:
        """Decide the round if a quorum has precommitted, whether or not this peer has voted."""
        ledger = self.ledger
        known = [message.body.value for message in self.gossip.on(m.PROPOSE).values()]
        if ledger.lock:
            known.append(ledger.lock.value)
        precommits = Counter(vote.view for vote in self.gossip.on(m.PRECOMMIT).values())
        for view, count in precommits.items():
            if count < self.ports.validators.quorum(weak=True):
                continue
            for value in known:
                votes = self.tally(m.PRECOMMIT, view, value)
                if votes and self.proves(votes, m.PRECOMMIT):
                    self._decide(votes, None)
        if ledger.last is None:
            self._inherit_count()
        if self._unstored and self.holds(ledger.last):
            ledger.keep_last(self.blob_of)
            self._unstored = False
        self.gone -= self.gossip.reachable()

    def _inherit_count(self) -> None:
        """Adopt the round count that f + 1 peers report, as a ledger of format 1 has no proof."""
        counts = sorted((s.body.inherited for s in self.gossip.on(m.LINKS).values()), reverse=True)
        count = max(counts[self.ports.validators.tolerate :], default=0)
        if count > self.ledger.round:
            self._turn(count, None)
            self.gossip.announce(inherited=count)
            for neighbour in self.gossip.up:
                self.ports.send(neighbour, m.SYNC, 0, None)

    def _decide(self, decision: QuorumCertificate, sender: int | None) -> None:
        """Store a decision and forward it. Its votes prove it to any peer that missed the round."""
        value, me = decision.value, self.ports.me
        self.ports.debug(f"round {decision.round}, view {decision.view}: decided {value.name:.8}")
        # This round's messages must leave before the decision that ends it.
        self.gossip.flush()
        # A value that was locked before a retry or a restart was computed from the earlier updates.
        watched = decision.round == self.ledger.round
        since = {k: message.body.since for k, message in self.gossip.on(m.UPDATE).items()}
        since[me] = self.ledger.offered_since
        used = dict(zip(value.submitted, value.attempts, strict=False))
        self.outdated = {k for k in value.submitted if watched and used.get(k, 0) < since.get(k, 0)}
        counted = watched and me in set(value.submitted) - self.outdated
        self.used_update = self.ledger.offered if counted else ""
        self.closing = {topic: self.gossip.on(topic) for topic in m.EVIDENCE}
        self._turn(decision.round + 1, decision)
        self._decision_sender = sender
        self._unstored = True
        self.gone = set(range(self.ports.validators.n)) - set(value.submitted)
        for neighbour in self.ports.graph[me]:
            self.ports.send(neighbour, m.DECIDED, decision, None)

    def _turn(self, round_number: int, decision: QuorumCertificate | None) -> None:
        self.ledger.turn(round_number, decision)
        self.gossip.turn(round_number)
        self.fetches_until = math.inf
        self.proposed_lock = None
        self._warned.clear()
        self._synced.clear()
        for waiting in self.steps.values():
            waiting.clear()

    def _repeat(self, neighbour: int) -> None:
        if self.ledger.decision:
            self.ports.send(neighbour, m.DECIDED, self.ledger.decision, None)
        self.gossip.repeat(neighbour)
        self.blobs.repeat(neighbour)

    def _stored_digests(self) -> list[str]:
        lock = self.ledger.lock
        return blobs_of(self.ledger.last) + blobs_of(lock.value if lock else None)

    def _wanted(self) -> WantList:
        """Return the blobs to fetch: the last result, each update, and those that the leader names.

        Messages for other views fetch nothing, or Byzantine peers could fill this peer's memory.
        """
        work = self.work
        if work is None:
            return {}
        last, sender = self.ledger.last, self.gossip.sender
        wanted: WantList = dict.fromkeys(work.blobs_of(last), self._decision_sender)
        updates = [
            (message.body, sender(message))
            for message in self.gossip.on(m.UPDATE).values()
            if self.gossip.arrival(message) <= self.fetches_until
            or not message.body.whole
            or work.blob_of(message.body) in self.blobs.held
        ]
        view = self.ledger.view if self._call else self._reached_view()
        plan, proposal = (self.from_leader(topic, view) for topic in (m.PLAN, m.PROPOSE))
        chosen = proposal if proposal and proposal.body.updates else plan
        if chosen:
            updates += [(update.body, sender(chosen)) for update in chosen.body.updates]
        # A voter usually computes the same bits itself. It fetches the leader's result only after
        # adding the digest to `kept`.
        if proposal and (self._call is None or proposal.body.value.result in self.kept):
            wanted = dict.fromkeys(work.blobs_of(proposal.body.value), sender(proposal)) | wanted
        # A locked result and its memory may need longer than one view to arrive.
        if self.proposed_lock:
            lock, source = self.proposed_lock
            wanted = dict.fromkeys(work.blobs_of(lock.value), source) | wanted
        terms = work.terms(last)
        for submission, neighbour in updates:
            if submission.terms == terms and (name := work.blob_of(submission)):
                wanted.setdefault(name, neighbour)
        return wanted

    def _reached_view(self) -> int:
        views = sorted((message.view for message in self.gossip.on(m.ENTER).values()), reverse=True)
        return max(views[self.ports.validators.tolerate :], default=0)
