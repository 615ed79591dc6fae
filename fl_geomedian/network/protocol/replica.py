"""One peer as a state machine: events go in, and messages come out through its ports.

It passes on statements and blobs and follows decisions at all times, also while its owner trains.
It votes only within a call, which is a generator that yields whenever it must wait.
"""

import math
from collections import Counter, defaultdict
from typing import Any

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.blobs import Blobs, WantList
from fl_geomedian.network.protocol.gossip import Gossip
from fl_geomedian.network.protocol.ledger import Ledger, blobs_of
from fl_geomedian.network.protocol.messages import QuorumCertificate, Statement, Value
from fl_geomedian.network.protocol.ports import Ports
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.peers.stepwise import Waiting

_AHEAD = 2  # whole vectors from one neighbour that may wait to be read: it is at most a step ahead
_CHUNK = 1 << 19  # bytes. Of such small steps, a sum over a tree may run two for each peer ahead


class Replica:
    """The driver reports events by the methods from `begin` to `complain`, and then polls."""

    def __init__(self, ports: Ports, ledger: Ledger) -> None:
        self.ports, self.ledger, self.now = ports, ledger, 0.0
        self.gossip, self.blobs = Gossip(ports, ledger.round), Blobs(ports)
        self.work: Work | None = None  # the latest call's, which tells what sizes to accept
        self.steps: defaultdict[int, dict[tuple[int, ...], Array]] = defaultdict(dict)
        self.kept: set[str] = set()  # digests of the blobs that the present view has made
        self.moved: dict[int, float] = {}  # by neighbour, when bytes of a vector last crossed
        self.gone: set[int] = set()  # missed the last round, and not reachable since
        self.used_update = ""  # the digest of this peer's update in the last result, if known
        self.outdated: set[int] = set()  # have put in other updates than the last result holds
        self._informed: dict[int, int] = {}  # by neighbour, the round that it says it is in
        self._call: Waiting[Any] | None = None
        self._teller: int | None = None  # of the last decision
        self._unstored = True
        self._complaints: set[tuple[int, str]] = set()
        self._synced: set[int] = set()
        for digest in self._stored_digests():
            if (blob := ports.storage.blob(digest)) is not None:
                self.blobs.held[m.BlobId(digest, len(blob))] = blob
        self.gossip.announce(inherited=0 if ledger.last else ledger.round)

    def begin(self, work: Work | None, call: Waiting[Any] | None) -> None:
        """Start a call, or with None give it up. `poll` raises what it raises or returns."""
        if self._call is not None:
            self._call.close()
        self.work, self._call, self.blobs.span = work, call, work.span if work else 0

    def opened(self, neighbour: int) -> None:
        """A neighbour has begun to listen, and may have missed anything."""
        self._synced.discard(neighbour)
        self._repeat(neighbour)

    def linked(self, neighbour: int, up: bool) -> None:
        """This peer has begun, or ceased, to hear a neighbour."""
        others = set(self.gossip.up) - {neighbour}
        self.gossip.announce(up=tuple(sorted(others | {neighbour} if up else others)))
        if up:
            self.blobs.repeat(neighbour)

    def moving(self, neighbour: int) -> None:
        """Bytes of a long vector are crossing the link with a neighbour."""
        self.moved[neighbour] = self.now
        self.gossip.pulse()

    def unsent(self, neighbour: int, name: m.BlobId) -> None:
        """A blob was let go before it had left. The request stands, in case it comes back."""
        self.blobs.hear(neighbour, m.GET, name, None)

    def heard(self, neighbour: int, kind: str, content: Any, payload: Array | None) -> None:
        """Take a message that has been parsed."""
        try:
            if kind == m.SAY:
                for statement in content:
                    self.gossip.hear(neighbour, statement)
            elif kind == m.DECIDED:
                self._informed[neighbour] = content.round + 1
                if content.round >= self.ledger.round and self.proves(content, m.PRECOMMIT):
                    self._decide(content, neighbour)
            elif kind == m.STEP:
                self._hold_step(self.steps[neighbour], content, payload)
            elif kind != m.SYNC:
                self.blobs.hear(neighbour, kind, content, payload)
            elif neighbour not in self._synced:
                self._synced.add(neighbour)
                self._repeat(neighbour)
        except m.BadMessage as fault:
            self.complain(neighbour, str(fault))

    def complain(self, peer: int, reason: str) -> None:
        """Name a peer in the log, once a round for each reason."""
        if (peer, reason) not in self._complaints:
            self._complaints.add((peer, reason))
            self.ports.warn(f"{self.ports.names[peer]}: {reason}")

    def poll(self, now: float) -> None:
        """Act on all that has happened. Call it after events, and several times in each timeout."""
        self.now = self.gossip.now = now
        try:
            for _ in range(2):  # a call's own vote may decide the round, which may end the call
                self._follow()
                if self._call is not None:
                    next(self._call)
        except BaseException:
            self.begin(self.work, None)
            self.kept = set()
            raise
        finally:
            self.gossip.flush()
            heard = {k: self.moved.get(k, -math.inf) for k in self.gossip.up}
            self.blobs.pursue(self._wanted(), {*self._stored_digests(), *self.kept}, heard, now)

    def leader(self, view: int) -> int:
        """Peers take turns, by round and by view."""
        return (self.ledger.round + view) % self.ports.validators.n

    def from_leader(self, topic: str, view: int) -> Statement | None:
        """The leader's statement in a view."""
        said = self.gossip.on(topic).get(self.leader(view))
        return said if said and said.view == view else None

    def proves(self, certificate: QuorumCertificate, topic: str) -> bool:
        """Whether a quorum has signed these votes."""
        number, view, value, votes = certificate
        if value.weak and not (self.ports.validators.lenient and value.kind == m.MEDIAN):
            return False
        vote, signed = value.vote, dict(votes)
        return len(signed) >= self.ports.validators.quorum(value.weak) and all(
            self.gossip.is_authentic(Statement(signer, number, topic, view, vote, signature))
            for signer, signature in signed.items()
        )

    def tally(self, topic: str, view: int, value: Value) -> QuorumCertificate | None:
        """The votes for a value, if they are a quorum."""
        cast, quorum = self.gossip.on(topic, view), self.ports.validators.quorum(value.weak)
        vote = len(cast) >= quorum and value.vote
        votes = tuple((k, cast[k].signature) for k in sorted(cast) if cast[k].body == vote)
        certificate = QuorumCertificate(self.ledger.round, view, value, votes)
        return certificate if len(votes) >= quorum else None

    def holds(self, value: Value | None) -> bool:
        """Whether the blobs of a value that a quorum has checked are here."""
        return all(map(self.blobs.find, blobs_of(value)))

    def blob_of(self, digest: str) -> Array:
        """A blob of a value that this peer `holds`."""
        return self.blobs.held[self.blobs.find(digest) or m.BlobId(digest, 0)]

    def is_owed(self) -> bool:
        """Whether a neighbour may still need this peer for the last result."""
        last, number = self.ledger.last, self.ledger.round
        held = [name for digest in blobs_of(last) if (name := self.blobs.find(digest))]

        def is_served(neighbour: int) -> bool:
            theirs = self._informed.get(neighbour, 0)
            has_all = all(self.blobs.is_at(neighbour, name) for name in held)
            return theirs > number or (theirs == number and has_all)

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
        if len(large := [k for k in waiting if len(waiting[k]) > _CHUNK]) > _AHEAD:
            del waiting[min(large)]
        if len(waiting) > 4 + 2 * self.ports.validators.n:
            del waiting[min(waiting)]

    def _follow(self) -> None:
        """Decide on a quorum of precommits, whether or not this peer has voted."""
        ledger = self.ledger
        known = [said.body.value for said in self.gossip.on(m.PROPOSE).values()]
        known += [ledger.lock.value] if ledger.lock else []
        for view, count in Counter(s.view for s in self.gossip.on(m.PRECOMMIT).values()).items():
            for value in known if count >= self.ports.validators.quorum(weak=True) else ():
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
        """A ledger of format 1 proves nothing, so its count of rounds is taken from f + 1 peers."""
        counts = sorted((s.body.inherited for s in self.gossip.on(m.LINKS).values()), reverse=True)
        if (count := max(counts[self.ports.validators.tolerate :], default=0)) > self.ledger.round:
            self._turn(count, None)
            self.gossip.announce(inherited=count)
            for neighbour in self.gossip.up:
                self.ports.send(neighbour, m.SYNC, 0, None)

    def _decide(self, decision: QuorumCertificate, teller: int | None) -> None:
        """Store a decision, and pass it on: its votes prove it to a peer that missed the round."""
        value, me = decision.value, self.ports.me
        self.ports.debug(f"round {decision.round}, view {decision.view}: decided {value.name:.8}")
        self.gossip.flush()  # this round's statements go before the news that it is over
        # A value that was locked before a retry or a restart holds the updates of that time.
        watched = decision.round == self.ledger.round
        since = {k: said.body.since for k, said in self.gossip.on(m.UPDATE).items()}
        since[me] = self.ledger.offered_since
        used = dict(zip(value.submitted, value.attempts, strict=False))
        self.outdated = {k for k in value.submitted if watched and used.get(k, 0) < since.get(k, 0)}
        counted = watched and me in set(value.submitted) - self.outdated
        self.used_update = self.ledger.offered if counted else ""
        self._turn(decision.round + 1, decision)
        self._teller, self._unstored = teller, True
        self.gone = set(range(self.ports.validators.n)) - set(value.submitted)
        for neighbour in self.ports.graph[me]:
            self.ports.send(neighbour, m.DECIDED, decision, None)

    def _turn(self, number: int, decision: QuorumCertificate | None) -> None:
        self.ledger.turn(number, decision)
        self.gossip.turn(number)
        self._complaints.clear()
        self._synced.clear()
        for waiting in self.steps.values():
            waiting.clear()

    def _repeat(self, neighbour: int) -> None:
        if self.ledger.decision:
            self.ports.send(neighbour, m.DECIDED, self.ledger.decision, None)
        self.gossip.repeat(neighbour)
        self.blobs.repeat(neighbour)

    def _stored_digests(self) -> list[str]:
        return blobs_of(self.ledger.last) + blobs_of(self.ledger.lock and self.ledger.lock.value)

    def _wanted(self) -> WantList:
        """The last result, each peer's update, and what one view's leader names.

        Statements for other views fetch nothing, or liars could fill this peer's memory.
        """
        if (work := self.work) is None:
            return {}
        last, teller = self.ledger.last, self.gossip.teller
        wanted: WantList = dict.fromkeys(work.blobs_of(last), self._teller)
        updates = [(said.body, teller(said)) for said in self.gossip.on(m.UPDATE).values()]
        view = self.ledger.view if self._call else self._reached_view()
        plan, proposal = (self.from_leader(topic, view) for topic in (m.PLAN, m.PROPOSE))
        if said := proposal if proposal and proposal.body.updates else plan:
            updates += [(one.body, teller(said)) for one in said.body.updates]
        # A voter mostly makes the same bits itself, and says so by keeping them.
        if proposal and (self._call is None or proposal.body.value.result in self.kept):
            wanted = dict.fromkeys(work.blobs_of(proposal.body.value), teller(proposal)) | wanted
        for submission, neighbour in updates:
            if submission.terms == work.terms(last) and (name := work.blob_of(submission)):
                wanted.setdefault(name, neighbour)
        return wanted

    def _reached_view(self) -> int:
        views = sorted((said.view for said in self.gossip.on(m.ENTER).values()), reverse=True)
        return max(views[self.ports.validators.tolerate :], default=0)
