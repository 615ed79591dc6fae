"""Which peers have submitted an update in a round, and how long to wait for the others."""

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.matching import difference
from fl_geomedian.network.protocol.messages import SignedMessage
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.network.result import NoMajority

# A peer whose terms differ gets this many seconds to submit again with matching ones.
_RESUBMIT_WAIT = 2.0
_LATE = "its update did not come in time, and it holds up the round no longer"


class Submissions:
    """The updates of one round, and the rules for giving up on those that are missing.

    A connected peer is waited for until half of the deadline, however slowly its update arrives. An
    unreachable peer gets one timeout, or none if it has been unreachable since the last round. A
    peer that missed the last round and has sent nothing since also gets at most one timeout.
    """

    def __init__(self, replica: Replica, work: Work, begun: float) -> None:
        self._replica = replica
        self._work = work
        self._begun = begun
        self._gossip = replica.gossip
        self._ports = replica.ports
        self._last = replica.ledger.last
        self._terms = work.terms(self._last)
        self.deadline = begun + work.span
        self.lenient = replica.ports.validators.lenient and work.kind == m.MEDIAN
        # Only submissions whose `whole` field has this value are used.
        self.whole = not work.by_pds
        self.span = work.span
        self.closes = begun + work.span / 2
        # Each peer's latest terms are remembered here, even after it withdraws its update.
        self._last_terms: dict[int, str] = {}
        self._present: dict[int, SignedMessage] = {}
        self._present_for: object = None

    def submit(self, submission: m.Submission, blob: Array) -> None:
        """Broadcast this peer's update, which replaces any earlier one in this round."""
        ledger = self._replica.ledger
        self.whole = submission.whole
        attempt = ledger.next_attempt(self._work.digest)
        name = self._replica.blobs.add(blob, self._work.digest if self.whole else "")
        complete = submission._replace(blob=name.digest, since=ledger.offered_since)
        self._gossip.broadcast(m.UPDATE, attempt, complete)

    def matching(self) -> dict[int, SignedMessage]:
        """Return the submissions whose terms match this peer's."""
        return {
            k: update
            for k, update in self._gossip.on(m.UPDATE).items()
            if update.body.terms == self._terms
        }

    def blob(self, submission: m.Submission) -> Array | None:
        """Return the blob of a submission, or None if it has not arrived."""
        name = self._work.blob_of(submission)
        return self._replica.blobs.held.get(name) if name else None

    def present(self) -> dict[int, SignedMessage]:
        """Return the submissions that can be used, ordered by peer."""
        # Every wait asks this several times in each poll, and the answer seldom changes.
        updates, held = self._gossip.on(m.UPDATE), self._replica.blobs.held
        state = self.whole, [*updates.values()], [*held]
        if state != self._present_for:
            self._present_for = state
            self._present = {
                k: update
                for k, update in sorted(self.matching().items())
                if update.body.whole == self.whole and self.blob(update.body) is not None
            }
        return dict(self._present)

    def live(self) -> set[int]:
        """Return the peers that can vote: those that are reachable and have a usable update."""
        return self.present().keys() & self._gossip.reachable()

    def entering(self) -> dict[int, SignedMessage]:
        """Return the latest `NewView` of each peer that is in a call."""
        updates = self.matching()
        new_views = self._gossip.on(m.ENTER).items()
        return {
            k: new_view
            for k, new_view in new_views
            if k in updates and updates[k].view == new_view.body.attempt
        }

    def may_begin(self) -> bool:
        """Return whether to stop waiting for updates, and log the peers that are then left out.

        If f + 1 peers have given up on an update, at least one honest peer has. Waiting longer
        would only delay that peer. A peer that entered its view before an update was submitted has
        given up on it too, so submitting again cannot hold the last peers back.
        """
        if not self._are_enough():
            return False
        absent = self._absent()
        now = self._replica.now
        awaited = (k for k, reason in absent.items() if not reason)
        if now < self.closes and not all(map(self._others_gave_up, awaited)):
            return False
        for peer, reason in absent.items():
            if reason or now >= self._begun + self._work.span / 4:
                self._replica.warn_about(peer, reason or _LATE)
        return True

    def check_enough_peers(self) -> None:
        """Raise `NoMajority` if too few peers take part, and no more can arrive in time."""
        if self._are_enough():
            return
        now, validators = self._replica.now, self._ports.validators
        absent = self._absent(needed=True)
        live = self.live()
        timeout = self._ports.timeout
        may_return = now < max(self._begun + timeout, self._gossip.last_heartbeat + timeout / 4)
        cut_off = len(live) < len(self.present())
        if now < self.deadline and (not all(absent.values()) or (may_return and cut_off)):
            return
        for peer, reason in absent.items():
            message = self._gossip.on(m.UPDATE).get(peer)
            if message and not message.body.terms and self._last_terms.get(peer) == self._terms:
                reason = "it took part, but gave the round up before this peer"
            self._replica.warn_about(peer, reason or "its update did not come before the deadline")
        missing = tuple(name for k, name in enumerate(self._ports.names) if k not in live)
        needed = validators.quorum(self.lenient)
        need = f"{needed} must" if len(live) < needed else "they hold too little of the weight"
        raise NoMajority(
            f"no majority, so no model: only {len(live)} of {validators.n} peers take part here, "
            f"and {need}. Missing: {', '.join(missing)}",
            missing,
        )

    def _others_gave_up(self, peer: int) -> bool:
        """Return whether f + 1 peers have entered a view without a peer's current update."""
        arrival = self._gossip.arrival
        update = self._gossip.on(m.UPDATE).get(peer)
        count = sum(
            peer in new_view.body.lacking
            or (update is not None and arrival(new_view) < arrival(update))
            for new_view in self.entering().values()
        )
        return count > self._ports.validators.tolerate

    def _are_enough(self) -> bool:
        validators = self._ports.validators
        present = self.present()
        enough = len(present.keys() & self._gossip.reachable()) >= validators.quorum(self.lenient)
        return enough and validators.outvote(present, self.lenient)

    def _absent(self, needed: bool = False) -> dict[int, str]:
        """Map each absent peer to the reason for giving up on it, or to "" if it may still come."""
        updates = self._gossip.on(m.UPDATE)
        present = self.present()
        self._last_terms |= {
            k: update.body.terms for k, update in updates.items() if update.body.terms
        }
        peers = [k for k in range(self._ports.validators.n) if k not in present]
        return {peer: self._why_given_up(peer, updates.get(peer), needed) for peer in peers}

    def _why_given_up(self, peer: int, message: SignedMessage | None, needed: bool) -> str:
        now, timeout, span = self._replica.now, self._ports.timeout, self._work.span
        waited = now - self._begun
        last = self._last
        theirs = self._last_terms.get(peer, self._terms)
        if message and theirs != self._terms:
            settled = min(waited, now - self._gossip.arrival(message)) >= min(
                timeout, _RESUBMIT_WAIT
            )
            return difference(self._terms, theirs) if settled else ""
        missed = not needed and bool(last and last.submitted and peer not in last.submitted)
        if peer not in self._gossip.reachable():
            patience = timeout
            if self._work.awaits_absent and not missed:
                patience = max(timeout, span / 2)
            gone = (peer in self._replica.gone and not needed) or waited >= patience
            return "it cannot be reached: run `peer check` at both sites" if gone else ""
        if missed and not message and waited >= min(timeout, span / 8):
            return "it sent no update in this round or the last, and holds up the round no longer"
        return ""
