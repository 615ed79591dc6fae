"""One peer's part in deciding one round with Tendermint (Buchman, Kwon and Milosevic, 2018).

Tendermint's height is called a round here, and its round is called a view. Each view has a
different leader, and follows the steps of `_run_view`. There are no nil votes: a peer that refuses
to vote enters the next view. The decision itself is in `Replica._follow`, because a peer can also
decide while no call is running.
"""

from typing import Protocol

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.messages import Proposal, QuorumCertificate, Value
from fl_geomedian.network.protocol.pacemaker import NextView, RoundOver
from fl_geomedian.peers.stepwise import Waiting


class Method(Protocol):
    """An aggregation method, which computes a value as leader and validates it as follower."""

    def entering(self) -> tuple[str, int, tuple[int, ...]]:
        """Return the method's fields of `NewView`: commitment, step and silent peers."""

    def lead(self) -> Waiting[None]:
        """As the leader, begin a view in which no value is locked."""

    def follow(self) -> Waiting[Value]:
        """Take part in a view with no lock. Return the value to prevote, or raise `NextView`."""

    def failed(self) -> None:
        """Handle the end of a view that decided nothing."""

    def for_view(self, view: int) -> "Method":
        """Return the method to use from `view` on, which is this one or its fallback."""


class Consensus:
    """The views of one round. `method` must already have submitted this peer's update."""

    def __init__(self, attempt: Attempt, method: Method) -> None:
        self._attempt = attempt
        self._method = method
        self._pacemaker = attempt.pacemaker
        self._replica = attempt.replica
        self._ledger = attempt.replica.ledger
        # These are the names of locked values whose blobs never arrived.
        self._undelivered: set[str] = set()

    def run(self) -> Waiting[None]:
        """Run views until the round is decided. Raise `RoundFailed` if that is impossible."""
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
                    pacemaker.last_problem = str(end) or pacemaker.last_problem
                    self._replica.kept = set()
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
        """Store the view and then announce it, so that a restarted peer cannot vote twice in it."""
        self._ledger.enter(view)
        self._pacemaker.enter(view)
        self._attempt.expect_present_updates()
        present = self._attempt.expected
        lacking = tuple(k for k in range(self._attempt.ports.validators.n) if k not in present)
        body = m.NewView(self._ledger.attempt, lacking, *self._method.entering(), self._ledger.lock)
        self._attempt.gossip.broadcast(m.ENTER, view, body)

    def _propose(self) -> Waiting[None]:
        """Propose the newest locked value if there is one, since its holders accept no other.

        A locked value whose blobs never arrived is skipped. Otherwise a Byzantine peer that alone
        holds the lock could stall every view. An honest holder has stored the blobs, and proposes
        the value when its own turn comes.
        """
        attempt, pacemaker, view = self._attempt, self._pacemaker, self._pacemaker.view
        if view or len(attempt.expected) < attempt.ports.validators.n:
            yield from pacemaker.wait(pacemaker.has_begun)
        # After the first view, any peer may hold the newest lock, so the leader waits for all.
        if view:
            live = attempt.submissions.live
            longest_wait = pacemaker.patience / 4
            yield from pacemaker.wait(lambda: live() <= pacemaker.entered(), most=longest_wait)
        held = (message.body.lock for message in attempt.gossip.on(m.ENTER).values())
        locks = [lock for lock in held if lock and lock.value.name not in self._undelivered]
        lock = max(filter(self._is_lock, locks), key=lambda valid: valid.view, default=None)
        if lock:
            value = lock.value._replace(weak=lock.value.weak or self._may_weaken())
            attempt.gossip.broadcast(m.PROPOSE, view, Proposal(value, (), lock))
        else:
            yield from self._method.lead()

    def _validate(self) -> Waiting[tuple[Value, QuorumCertificate | None]]:
        """Return the value to prevote, and the lock that justifies it, if any.

        The method validates a new value. A locked value was validated by the quorum that locked it.
        """
        replica, pacemaker, view = self._replica, self._pacemaker, self._pacemaker.view
        yield from pacemaker.wait(
            lambda: replica.from_leader(m.PROPOSE, view) or replica.from_leader(m.PLAN, view)
        )
        message = replica.from_leader(m.PROPOSE, view)
        if not message or not message.body.lock:
            return (yield from self._method.follow()), None
        value, lock = message.body.value, message.body.lock
        if not (self._is_lock(lock) and _lock_covers(lock.value, value)):
            raise pacemaker.refusal("its proposal has a false lock")
        if value.weak and not (lock.value.weak or self._may_weaken()):
            raise NextView("a full quorum is still in reach")
        # A locked median of other shapes is decided without fetching it, because no call in this
        # view will return it.
        if value.kind != m.MEDIAN and not self._attempt.work.fits(value):
            raise NextView("the locked value is a model of other shapes")
        if replica.proposed_lock is None or lock.view >= replica.proposed_lock[0].view:
            replica.proposed_lock = lock, replica.gossip.sender(message)
        self._undelivered.add(value.name)
        yield from self._attempt.fetch(value)
        self._undelivered.remove(value.name)
        return value, lock

    def _prevote(self, value: Value, lock: QuorumCertificate | None) -> None:
        """Prevote a value, unless this peer is locked on another and `lock` is not newer.

        Some peer may already have decided the locked value. In that case f + 1 honest peers hold
        this lock, and no other value can reach a quorum without them.
        """
        held = self._ledger.lock
        unlocked = held and lock and lock.view >= held.view
        if held and not _lock_covers(held.value, value) and not unlocked:
            raise NextView(f"this peer is locked on another value, since view {held.view}")
        self._vote(m.PREVOTE, value, "it is locked" if lock else "it is valid")

    def _precommit(self, prevotes: QuorumCertificate | None) -> None:
        """Store the lock and then precommit, so that a restarted peer cannot back another value."""
        assert prevotes is not None
        self._ledger.hold(prevotes, self._replica.blobs.held)
        self._vote(m.PRECOMMIT, prevotes.value, f"{len(prevotes.votes)} peers prevoted it")

    def _vote(self, topic: str, value: Value, reason: str) -> None:
        self._debug(f"{topic} for {value.name:.8}: {reason}")
        self._attempt.gossip.broadcast(topic, self._pacemaker.view, value.vote)
        self._pacemaker.progressed()

    def _is_lock(self, lock: QuorumCertificate | None) -> bool:
        """Return whether `lock` holds a quorum of prevotes from an earlier view of this round.

        Prevotes from other rounds must not count, or replaying them could unlock a peer.
        """
        if not lock or lock.round != self._pacemaker.round or lock.view >= self._pacemaker.view:
            return False
        return self._replica.proves(lock, m.PREVOTE)

    def _may_weaken(self) -> bool:
        return self._attempt.submissions.lenient and self._attempt.lacks_quorum()

    def _debug(self, text: str) -> None:
        self._attempt.ports.debug(
            f"round {self._pacemaker.round}, view {self._ledger.view}: {text}"
        )


def _lock_covers(locked: Value, value: Value) -> bool:
    """Return whether a lock on `locked` covers `value`. A weak lock covers only a weak value."""
    return locked.name == value.name and value.weak >= locked.weak
