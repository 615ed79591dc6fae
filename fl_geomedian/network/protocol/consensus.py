"""One peer's part in deciding one round, by Tendermint's rule (Buchman, Kwon and Milosevic, 2018).

What Tendermint calls a height is a round here, and what it calls a round is a view. Each view has
another leader, and takes the steps of `_run_view`. There are no votes for nil: a peer that will not
vote enters the next view. `Replica._follow` decides, since a peer can do that outside a call.
"""

from typing import Protocol

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.messages import Proposal, QuorumCertificate, Value
from fl_geomedian.network.protocol.pacemaker import NextView, RoundOver
from fl_geomedian.peers.stepwise import Waiting


class Method(Protocol):
    """How a value is made and checked."""

    def entering(self) -> tuple[str, int, tuple[int, ...]]:
        """The method's part of `NewView`."""

    def lead(self) -> Waiting[None]:
        """As the leader, begin a view in which no value is locked."""

    def follow(self) -> Waiting[Value]:
        """Take part in such a view, and return the value to prevote. Raises `NextView`."""

    def failed(self) -> None:
        """Hear that a view is over."""

    def for_view(self, view: int) -> "Method":
        """This method, or the one that takes over from that view on."""


class Consensus:
    """`method` has submitted this peer's update."""

    def __init__(self, attempt: Attempt, method: Method) -> None:
        self._attempt, self._method, self._pacemaker = attempt, method, attempt.pacemaker
        self._replica, self._ledger = attempt.replica, attempt.replica.ledger
        self._undelivered: set[str] = set()  # locked values whose blobs did not come

    def run(self) -> Waiting[None]:
        """Take views until the round is decided. Raises a kind of `RoundFailed`."""
        pacemaker = self._pacemaker

        def next_view() -> int:
            return max(self._ledger.view + 1, pacemaker.ahead())

        def may_begin() -> bool:
            self._method = self._method.for_view(next_view())
            return self._attempt.submissions.may_begin()

        try:
            while True:
                pacemaker.enter(-1)
                yield from pacemaker.wait(may_begin)
                try:
                    yield from self._run_view(next_view())
                except NextView as end:
                    self._debug(f"gave up: {str(end) or 'the others have moved on, or are gone'}")
                    pacemaker.trouble, self._replica.kept = str(end) or pacemaker.trouble, set()
                self._method.failed()
        except RoundOver:
            return

    def _run_view(self, view: int) -> Waiting[None]:
        self._enter_view(view)
        if self._replica.leader(view) == self._attempt.ports.me:
            yield from self._propose()
        value, lock = yield from self._validate()
        self._prevote(value, lock)
        yield from self._pacemaker.wait(lambda: self._replica.tally(m.PREVOTE, view, value))
        self._precommit(self._replica.tally(m.PREVOTE, view, value))
        yield from self._pacemaker.wait(lambda: False)

    def _enter_view(self, view: int) -> None:
        """The view is stored first, or a peer that restarts could vote twice in it."""
        self._ledger.enter(view)
        self._pacemaker.enter(view)
        present = self._attempt.expected = self._attempt.submissions.present()
        lacking = tuple(k for k in range(self._attempt.ports.validators.n) if k not in present)
        body = m.NewView(self._ledger.attempt, lacking, *self._method.entering(), self._ledger.lock)
        self._attempt.gossip.say(m.ENTER, view, body)

    def _propose(self) -> Waiting[None]:
        """Propose the newest locked value if there is one: those who hold it take no other.

        Pass over one whose blobs did not come, or a liar that alone holds its lock could stall
        every view. An honest holder has stored them, and proposes the value in its own turn.
        """
        attempt, pacemaker, view = self._attempt, self._pacemaker, self._pacemaker.view
        if view or len(attempt.expected) < attempt.ports.validators.n:
            yield from pacemaker.wait(pacemaker.has_begun)
        if view:  # any of the others may hold that lock
            live, most = attempt.submissions.live, pacemaker.patience / 4
            yield from pacemaker.wait(lambda: live() <= pacemaker.entered(), most=most)
        held = (said.body.lock for said in attempt.gossip.on(m.ENTER).values())
        locks = [lock for lock in held if lock and lock.value.name not in self._undelivered]
        if lock := max(filter(self._is_lock, locks), key=lambda own: own.view, default=None):
            value = lock.value._replace(weak=lock.value.weak or self._may_weaken())
            attempt.gossip.say(m.PROPOSE, view, Proposal(value, (), lock))
        else:
            yield from self._method.lead()

    def _validate(self) -> Waiting[tuple[Value, QuorumCertificate | None]]:
        """The method checks a new value. A locked one has been checked by those who locked it."""
        replica, pacemaker, view = self._replica, self._pacemaker, self._pacemaker.view
        yield from pacemaker.wait(
            lambda: replica.from_leader(m.PROPOSE, view) or replica.from_leader(m.PLAN, view)
        )
        said = replica.from_leader(m.PROPOSE, view)
        if not said or not said.body.lock:
            return (yield from self._method.follow()), None
        value, lock = said.body.value, said.body.lock
        if not (self._is_lock(lock) and _stands_for(lock.value, value)):
            raise pacemaker.refusal("its proposal has a false lock")
        if value.weak and not (lock.value.weak or self._may_weaken()):
            raise NextView("a full quorum is still in reach")
        # A median of other shapes is settled unfetched: no call that is in this view returns it.
        if value.kind != m.MEDIAN and not self._attempt.work.fits(value):
            raise NextView("the locked value is a model of other shapes")
        self._undelivered.add(value.name)
        yield from self._attempt.fetch(value)
        self._undelivered.remove(value.name)
        return value, lock

    def _prevote(self, value: Value, lock: QuorumCertificate | None) -> None:
        """A locked peer prevotes no other value, unless a quorum has prevoted that one since.

        Some peer may have decided the locked value. Then f + 1 honest peers hold this lock, and
        without them no other value gets a quorum.
        """
        own = self._ledger.lock
        if own and not _stands_for(own.value, value) and not (lock and lock.view >= own.view):
            raise NextView(f"this peer is locked on another value, since view {own.view}")
        self._vote(m.PREVOTE, value, "it is locked" if lock else "it is valid")

    def _precommit(self, prevotes: QuorumCertificate | None) -> None:
        """The lock is stored first, or a peer that restarts could forget it and back a rival."""
        assert prevotes is not None
        self._ledger.hold(prevotes, self._replica.blobs.held)
        self._vote(m.PRECOMMIT, prevotes.value, f"{len(prevotes.votes)} peers prevoted it")

    def _vote(self, topic: str, value: Value, reason: str) -> None:
        self._debug(f"{topic} for {value.name:.8}: {reason}")
        self._attempt.gossip.say(topic, self._pacemaker.view, value.vote)
        self._pacemaker.progressed()

    def _is_lock(self, lock: QuorumCertificate | None) -> bool:
        """Only this round's prevotes of an earlier view count, or old ones could unlock a peer."""
        if not lock or lock.round != self._pacemaker.round or lock.view >= self._pacemaker.view:
            return False
        return self._replica.proves(lock, m.PREVOTE)

    def _may_weaken(self) -> bool:
        return self._attempt.submissions.lenient and self._attempt.lacks_quorum()

    def _debug(self, text: str) -> None:
        self._attempt.ports.debug(
            f"round {self._pacemaker.round}, view {self._ledger.view}: {text}"
        )


def _stands_for(locked: Value, value: Value) -> bool:
    """A lock holds for a weak copy of its value too, but a weak lock never for a full one."""
    return locked.name == value.name and value.weak >= locked.weak
