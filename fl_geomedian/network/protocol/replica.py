"""One peer as a state machine: events go in, and messages come out through its ports.

It passes on statements and blobs and follows decisions at all times, also while its owner trains.
It votes only within a call, which is a generator that yields whenever it must wait.
"""

from collections import Counter, defaultdict
from typing import Any

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.blobs import Blobs, Wish
from fl_geomedian.network.protocol.board import Board
from fl_geomedian.network.protocol.ledger import Ledger, blobs_of
from fl_geomedian.network.protocol.messages import BadMessage, Certificate, Statement, Value
from fl_geomedian.network.protocol.ports import Ports
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.peers.stepwise import Waiting

_AHEAD = 4  # steps from one neighbour that may wait to be read
_CHUNK = 1 << 19  # bytes. Of such small steps, a sum over a tree may run two for each peer ahead


class Replica:
    """The driver reports events by `heard`, `opened`, `linked` and `begin`, and then polls."""

    def __init__(self, ports: Ports, ledger: Ledger) -> None:
        self.ports, self.ledger, self.now = ports, ledger, 0.0
        self.board, self.blobs = Board(ports, ledger.round), Blobs(ports)
        self.work: Work | None = None  # the latest call's, which tells what sizes to accept
        self.steps: defaultdict[int, dict[tuple[int, ...], Array]] = defaultdict(dict)
        self.needed: dict[str, Wish] = {}  # by the call
        self.kept: set[str] = set()
        self.gone: set[int] = set()  # missed the last round, and not reachable since
        self.informed: dict[int, int] = {}  # by neighbour, the round that it is known to be in
        self.used_update = ""  # the digest of this peer's update in the last result, if known
        self.outdated: set[int] = set()  # have put in other updates than the last result holds
        self._call: Waiting[Any] | None = None
        self._teller: int | None = None  # of the last decision
        self._unstored = True
        self._complaints: set[tuple[int, str]] = set()
        self._synced: set[int] = set()
        for digest in blobs_of(ledger.last) + blobs_of(ledger.lock and ledger.lock.value):
            if (blob := ports.storage.blob(digest)) is not None:
                self.blobs.held[digest] = blob
        self.board.announce(inherited=0 if ledger.last else ledger.round)

    def begin(self, work: Work | None, call: Waiting[Any] | None) -> None:
        """Start a call, or with None give it up. `poll` raises what it raises or returns."""
        if self._call is not None:
            self._call.close()
        self.work, self._call = work, call

    def opened(self, neighbour: int) -> None:
        """A neighbour has begun to listen, and may have missed anything."""
        self._synced.discard(neighbour)
        self._repeat(neighbour)

    def linked(self, neighbour: int, up: bool) -> None:
        """This peer has begun, or ceased, to hear a neighbour."""
        others = [k for k in self.board.up if k != neighbour]
        self.board.announce(up=tuple(sorted(others + [neighbour] * up)))
        if up:
            self.blobs.repeat(neighbour)

    def heard(self, neighbour: int, kind: str, content: Any, payload: Array | None) -> None:
        """Take a message that `Reader` has read."""
        try:
            if kind == m.SAY:
                for statement in content:
                    self.board.hear(neighbour, statement)
            elif kind == m.DECIDED:
                self.informed[neighbour] = content.round + 1
                if content.round >= self.ledger.round and self.proves(content, m.PRECOMMIT):
                    self._decide(content, neighbour)
            elif kind == m.STEP and payload is not None:
                self._hold_step(self.steps[neighbour], content, payload)
            elif kind == m.SYNC and neighbour not in self._synced:
                self._synced.add(neighbour)
                self._repeat(neighbour)
            elif kind in (m.HAVE, m.GET, m.BLOB):
                self.blobs.hear(neighbour, kind, content, payload)
        except BadMessage as fault:
            self.complain(neighbour, str(fault))

    def complain(self, peer: int, reason: str) -> None:
        """Name a peer in the log, once a round for each reason."""
        if (peer, reason) not in self._complaints:
            self._complaints.add((peer, reason))
            self.ports.warn(f"{self.ports.names[peer]}: {reason}")

    def poll(self, now: float) -> None:
        """Act on all that has happened. Call it after events, and several times in each timeout."""
        self.now = self.board.now = now
        try:
            for _ in range(2):  # a call's own vote may decide the round, which may end the call
                self._follow()
                if self._call is not None:
                    next(self._call)
        except BaseException:
            call, self._call, self.needed, self.kept = self._call, None, {}, set()
            if call is not None:
                call.close()
            raise
        finally:
            self.board.flush()
            own = blobs_of(self.ledger.last) + blobs_of(self.ledger.lock and self.ledger.lock.value)
            self.blobs.pursue(self._wishes(), {*own, *self.kept}, self.board.up, now)

    def leader(self, view: int) -> int:
        """Peers take turns, by round and by view."""
        return (self.ledger.round + view) % self.ports.council.n

    def from_leader(self, topic: str, view: int) -> Statement | None:
        """The leader's statement in a view."""
        return self.board.on(topic, view).get(self.leader(view))

    def proves(self, certificate: Certificate, topic: str) -> bool:
        """Whether enough peers have signed these votes."""
        value, council = certificate.value, self.ports.council
        if value.weak and not (council.lenient and value.kind == m.MEDIAN):
            return False
        vote, signed = m.digest_of(value), dict(certificate.votes)
        return len(signed) >= council.quorum(value.weak) and all(
            self.board.is_authentic(
                Statement(k, certificate.round, topic, certificate.view, vote, mark)
            )
            for k, mark in signed.items()
        )

    def tally(self, topic: str, view: int, value: Value) -> Certificate | None:
        """The votes for a value, if they are enough."""
        vote, cast = m.digest_of(value), self.board.on(topic, view)
        votes = tuple((k, cast[k].signature) for k in sorted(cast) if cast[k].body == vote)
        enough = len(votes) >= self.ports.council.quorum(value.weak)
        return Certificate(self.ledger.round, view, value, votes) if enough else None

    def holds(self, value: Value | None) -> bool:
        """Whether a value's blobs are here."""
        return all(digest in self.blobs.held for digest in blobs_of(value))

    def is_owed(self) -> bool:
        """Whether a neighbour that took part in the last round may still need this peer for it."""
        last = self.ledger.last
        return last is not None and any(
            self.informed.get(k, 0) < self.ledger.round
            or (
                self.informed[k] == self.ledger.round
                and not all(self.blobs.is_at(k, d) for d in blobs_of(last) if d in self.blobs.held)
            )
            for k in self.board.up
            if k in last.submitted
        )

    def _hold_step(
        self, waiting: dict[tuple[int, ...], Array], key: tuple[int, ...], payload: Array
    ) -> None:
        waiting[key] = payload
        if len(large := [k for k in waiting if len(waiting[k]) > _CHUNK]) > _AHEAD:
            del waiting[min(large)]
        if len(waiting) > _AHEAD + 2 * self.ports.council.n:
            del waiting[min(waiting)]

    def _follow(self) -> None:
        ledger = self.ledger
        known = [s.body.value for s in self.board.on(m.PROPOSE).values()]
        views = Counter(s.view for s in self.board.on(m.PRECOMMIT).values())
        for view in (v for v in views if views[v] >= self.ports.council.quorum(weak=True)):
            for value in {*known, *([ledger.lock.value] if ledger.lock else [])}:
                votes = self.tally(m.PRECOMMIT, view, value)
                if votes and self.proves(votes, m.PRECOMMIT):
                    self._decide(votes, None)
        if ledger.last is None:  # a count from a ledger of format 1 is taken from f + 1 peers
            counts = sorted(
                (s.body.inherited for s in self.board.on(m.LINKS).values()), reverse=True
            )
            if (count := max(counts[self.ports.council.tolerate :], default=0)) > ledger.round:
                self._turn(count, None)
                self.board.announce(inherited=count)
                for neighbour in self.board.up:
                    self.ports.send(neighbour, m.SYNC, 0, None)
        if self._unstored and self.holds(ledger.last):
            ledger.keep_last(self.blobs.held)
            self._unstored = False
        self.gone -= self.board.reachable()

    def _decide(self, decision: Certificate, teller: int | None) -> None:
        self.board.flush()  # this round's statements go before the news that it is over
        watched = decision.round == self.ledger.round
        self.outdated = self._outdated(decision) if watched else set()
        used = watched and self.ports.me in set(decision.value.submitted) - self.outdated
        self.used_update = self.ledger.offered if used else ""
        self._turn(decision.round + 1, decision)
        self._teller, self._unstored = teller, True
        self.gone = set(range(self.ports.council.n)) - set(decision.value.submitted)
        for neighbour in self.ports.graph[self.ports.me]:
            self.ports.send(neighbour, m.DECIDED, decision, None)

    def _outdated(self, decision: Certificate) -> set[int]:
        """A value that was locked before a retry or a restart holds the updates of that time."""
        view = decision.view
        while (said := self.from_leader(m.PROPOSE, view)) and said.body.lock:
            view = min(said.body.lock.view, view - 1)
        said = self.from_leader(m.PLAN, view) or said
        used = {entry.signer: entry.view for entry in said.body.entries} if said else {}
        since = {k: entry.body.since for k, entry in self.board.on(m.UPDATE).items()}
        since[self.ports.me] = self.ledger.offered_since
        return {k for k in decision.value.submitted if used.get(k, 0) < since.get(k, 0)}

    def _turn(self, number: int, decision: Certificate | None) -> None:
        self.ledger.turn(number, decision)
        self.board.turn(number)
        self._complaints.clear()
        self._synced.clear()
        for waiting in self.steps.values():
            waiting.clear()

    def _repeat(self, neighbour: int) -> None:
        if self.ledger.decision:
            self.ports.send(neighbour, m.DECIDED, self.ledger.decision, None)
        self.board.repeat(neighbour)
        self.blobs.repeat(neighbour)

    def _wishes(self) -> dict[str, Wish]:
        """Every blob that a statement names and that fits, whether for this peer or to pass on."""
        if (work := self.work) is None:
            return {}
        wishes = dict(self.needed) | work.wishes(self.ledger.last, self._teller)
        terms, arrival = work.terms(self.ledger.last), self.board.arrival
        entries = [(s.body, arrival(s)[0]) for s in self.board.on(m.UPDATE).values()]
        for topic in (m.PLAN, m.PROPOSE):
            for said in self.board.on(topic).values():
                if said.signer == self.leader(said.view) and said.view >= self.ledger.view:
                    entries += [(entry.body, arrival(said)[0]) for entry in said.body.entries]
                    if topic == m.PROPOSE and self._call is None:
                        wishes = work.wishes(said.body.value, arrival(said)[0]) | wishes
        for entry, teller in entries:
            if entry.terms == terms and (size := work.relayed_size(entry)) is not None:
                wishes.setdefault(entry.blob, (size, teller))
        return wishes
