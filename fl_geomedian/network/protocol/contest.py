"""One peer's part in deciding one round, by Tendermint's rule (Buchman, Kwon and Milosevic, 2018).

A round takes views, each with another leader, until one succeeds. The leader proposes a value. A
peer that finds it right prevotes. A peer that sees a quorum of prevotes locks the value and
precommits, and a quorum of precommits decides. A locked peer prevotes no other value, unless a
quorum has prevoted that since. So no delay can give two decisions: waiting only bears on progress.
"""

from collections.abc import Callable
from typing import Protocol

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attendance import Attendance
from fl_geomedian.network.protocol.messages import Certificate, Proposal, Statement, Value
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.network.result import NoAgreement
from fl_geomedian.peers.stepwise import Waiting


class NextView(Exception):
    """This view will decide nothing here."""


class _Over(Exception):
    """The round is decided."""


class Method(Protocol):
    """How a value is made and checked."""

    def entering(self) -> tuple[str, int, tuple[int, ...]]:
        """The method's part of `Entering`."""

    def lead(self) -> Waiting[None]:
        """As the leader, begin a view in which no value is locked."""

    def follow(self) -> Waiting[Value]:
        """Take part in such a view, and return the value to prevote. Raises `NextView`."""

    def failed(self) -> None:
        """Hear that a view is over."""

    def for_view(self, view: int) -> "Method":
        """This method, or the one that takes over from that view on."""


class Contest:
    """Runs views until the replica's round is over. Raises a kind of `RoundFailed`."""

    def __init__(self, replica: Replica, work: Work, attendance: Attendance) -> None:
        self.replica, self.work, self.attendance = replica, work, attendance
        self.board, self.ledger, self.ports = replica.board, replica.ledger, replica.ports
        self.round, self.last, self.view = self.ledger.round, self.ledger.last, -1
        self.lenient = attendance.lenient
        self.seen_under_way = False  # by a majority's updates: fewer may all be latecomers
        self.awaited: list[int] = []  # peers whose statements the view is waiting for
        self._alarm: float | None = None
        self._timeouts = self._refusals = 0
        self._expected: set[int] = set()  # the updates that were here when the view began
        self.trouble = "no view was decided"

    def run(self, method: Method) -> Waiting[None]:
        """Take part. `method` has submitted this peer's update."""

        def may_begin() -> bool:
            nonlocal method
            method = method.for_view(self._next_view())
            return self.attendance.may_begin(self._ahead() >= 0)

        try:
            while True:
                self._alarm, self.view, self.awaited = None, -1, []
                yield from self.wait(may_begin)
                try:
                    yield from self._view(self._next_view(), method)
                except NextView as end:
                    self.trouble = str(end) or self.trouble
                    self.replica.needed, self.replica.kept = {}, set()
                method.failed()
        except _Over:
            return

    def wait(self, ready: Callable[[], object], *, most: float | None = None) -> Waiting[bool]:
        """Until `ready`, or for `most` seconds. Raises when the view, round or call must end."""
        until = None if most is None else self.replica.now + most
        while True:
            if self.ledger.round != self.round:
                raise _Over
            self.seen_under_way |= len(self.board.on(m.UPDATE)) >= self.ports.council.quorum(True)
            if self.view >= 0 and self._ahead() > self.view:
                raise NextView
            if ready():
                return True
            if until is not None and self.replica.now >= until:
                return False
            self.attendance.check_numbers()
            if self.replica.now >= self.attendance.deadline:
                raise NoAgreement(f"the round's deadline has passed. Last, {self.trouble}")
            if self.view >= 0:
                self._check_view()
            yield

    @property
    def share(self) -> float:
        """Of the deadline, what a view may waste if f leaders in a row do."""
        return self.attendance.span / 2 / (self.ports.council.tolerate + 2)

    @property
    def patience(self) -> float:
        """For a view's next sign of progress. It grows, so that a slow network finishes too."""
        growth = 1 + self._timeouts / (self.ports.council.tolerate + 2)
        return min(self.ports.timeout, self.share) * growth

    def progressed(self) -> None:
        """Give the view more time."""
        self._alarm = self.replica.now + self.patience

    def entered(self) -> set[int]:
        """The peers that are in this view or beyond."""
        return {k for k, said in self.attendance.entering().items() if said.view >= self.view}

    def from_leader(self, topic: str) -> Statement | None:
        """The leader's statement in this view."""
        return self.replica.from_leader(topic, self.view)

    def refuse(self, reason: str) -> NextView:
        """Name the leader."""
        self.replica.complain(leader := self.replica.leader(self.view), reason)
        return NextView(f"{self.ports.names[leader]} led, and {reason}")

    def read_entries(self, entries: tuple[Statement, ...], whole: bool) -> dict[int, m.Entry]:
        """Check the entries that a leader has chosen."""
        terms, signers = self.work.terms(self.last), [entry.signer for entry in entries]
        if signers != sorted(set(signers)) or not all(
            (e.round, e.topic, e.body.terms, e.body.whole) == (self.round, m.UPDATE, terms, whole)
            and self.board.is_authentic(e)
            for e in entries
        ):
            raise self.refuse("it named updates that are not this round's")
        return {entry.signer: entry.body for entry in entries}

    def insist_on_all(self, chosen: set[int], always: bool = False) -> None:
        """Refuse a leader that leaves out updates, but not for ever: it may really lack them."""
        omitted = (self._expected & self.attendance.live()) - chosen
        if omitted and (always or self._refusals <= self.ports.council.tolerate):
            self._refusals += 1
            raise self.refuse(f"it left out {self.ports.named(omitted)}")

    def value(
        self,
        submitted: tuple[int, ...],
        voters: tuple[int, ...],
        blobs: tuple[str, str],
        converged: bool,
        margin: float = 1.0,
    ) -> Value:
        """The value for a result. If its voters are too few, one that keeps things as they are."""
        council, last, kind = self.ports.council, self.last, self.work.kind
        weak = self.lenient and (self._is_short() or not council.outvote(voters, False, margin))
        if not council.outvote(voters, weak, margin):
            weak, voters, converged = self.lenient and self._is_short(), (), False
            blobs = (last.result, last.memory) if last and kind == m.MODEL else ("", "")
            kind = m.MEDIAN if kind == m.FIRST else kind  # there is still no model
        previous = last.name if last else ""
        return Value(previous, self.work.layout, kind, *blobs, submitted, voters, converged, weak)

    def fetch(self, value: Value, said: Statement) -> Waiting[None]:
        """Wait for a proposed value's blobs."""
        self.replica.needed = self.work.wishes(value, self.board.arrival(said)[0])
        yield from self.wait(lambda: self.replica.holds(value))

    def _is_short(self) -> bool:
        """Whether a full quorum seems out of reach."""
        return (
            len(self.attendance.live()) < self.ports.council.quorum()
            or self._timeouts > self.ports.council.tolerate + 1
        )

    def _ahead(self) -> int:
        """The highest view that some honest peer has surely entered."""
        views = sorted((said.view for said in self.attendance.entering().values()), reverse=True)
        return max(views[self.ports.council.tolerate :], default=-1)

    def _next_view(self) -> int:
        return max(self.ledger.view + 1, self._ahead())

    def _has_begun(self) -> bool:
        return len(self.entered()) >= self.ports.council.quorum(self.lenient)

    def _check_view(self) -> None:
        if not self._has_begun():  # a peer that ran ahead alone would never meet the others again
            return
        leader = self.replica.leader(self.view)
        live = self.attendance.live()
        if (leader not in live and not self.from_leader(m.PROPOSE)) or set(self.awaited) - live:
            raise NextView
        self._alarm = self._alarm or self.replica.now + self.patience
        if self.replica.now >= self._alarm:
            self._timeouts += 1
            if not (self.from_leader(m.PROPOSE) or self.from_leader(m.PLAN)):
                raise self.refuse("it held up the round, and proposed nothing in its turn")
            for peer in self.awaited:
                self.replica.complain(peer, "it held up the check of the result")
            silent = self.attendance.live() - self.board.on(m.PREVOTE, self.view).keys()
            raise NextView(f"a view ended with no vote from {self.ports.named(silent) or 'enough'}")

    def _view(self, view: int, method: Method) -> Waiting[None]:
        self.ledger.enter(view)
        self.view, self._expected = view, set(self.attendance.present())
        self.board.say(
            m.ENTER, view, m.Entering(self.ledger.attempt, *method.entering(), self.ledger.lock)
        )
        if self.replica.leader(view) == self.ports.me:
            if view or len(self._expected) < self.ports.council.n:
                yield from self.wait(self._has_begun)
            if lock := self._highest_lock():
                weak = lock.value.weak or (self.lenient and self._is_short())
                self.board.say(m.PROPOSE, view, Proposal(lock.value._replace(weak=weak), (), lock))
            else:
                yield from method.lead()
        yield from self.wait(lambda: self.from_leader(m.PROPOSE) or self.from_leader(m.PLAN))
        said = self.from_leader(m.PROPOSE)
        if said and (lock := said.body.lock):
            value = said.body.value
            if not (self._is_lock(lock) and lock.view < view and _stands_for(lock.value, value)):
                raise self.refuse("its proposal has a false lock")
            if value.weak and not (lock.value.weak or (self.lenient and self._is_short())):
                raise NextView
            yield from self.fetch(value, said)
        else:
            value, lock = (yield from method.follow()), None
        own = self.ledger.lock
        if own and not _stands_for(own.value, value) and not (lock and lock.view >= own.view):
            raise NextView
        self.board.say(m.PREVOTE, view, m.digest_of(value))
        self.progressed()
        yield from self.wait(lambda: self.replica.tally(m.PREVOTE, view, value))
        if prevotes := self.replica.tally(m.PREVOTE, view, value):
            self.ledger.hold(prevotes, self.replica.blobs.held)
            self.board.say(m.PRECOMMIT, view, m.digest_of(value))
        self.progressed()
        yield from self.wait(lambda: False)

    def _is_lock(self, lock: Certificate) -> bool:
        return lock.round == self.round and self.replica.proves(lock, m.PREVOTE)

    def _highest_lock(self) -> Certificate | None:
        locks = [said.body.lock for said in self.board.on(m.ENTER).values() if said.body.lock]
        locks = [lock for lock in locks if lock.view < self.view and self._is_lock(lock)]
        return max(locks, key=lambda lock: lock.view, default=None)


def _stands_for(locked: Value, value: Value) -> bool:
    """A lock holds for a weak copy of its value too, but a weak lock never for a full one."""
    return locked.name == value.name and value.weak >= locked.weak
