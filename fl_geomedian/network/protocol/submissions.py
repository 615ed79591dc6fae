"""Whose updates are in for a round, and how long the others are waited for."""

from collections import Counter

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.matching import difference
from fl_geomedian.network.protocol.messages import Statement
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.network.result import NoMajority

_TO_RESUBMIT = 2.0  # seconds for a peer on other terms to come round
_LATE = "its update did not come in time, and it holds up the round no longer"


class Submissions:
    """A peer is waited for until half of the deadline, however slowly its update comes.

    One that cannot be reached gets only one timeout, or none if it has been gone since the last
    round. One that missed the last round, and has said nothing since, gets little time too.
    """

    def __init__(self, replica: Replica, work: Work, begun: float) -> None:
        self._replica, self._work, self._begun = replica, work, begun
        self._gossip, self._ports, self._last = replica.gossip, replica.ports, replica.ledger.last
        self._terms, self.deadline = work.terms(self._last), begun + work.span
        self.lenient = replica.ports.validators.lenient and work.kind == m.MEDIAN
        self.whole = not work.by_pds  # the kind of submission that counts
        self.span = work.span
        self.closes = begun + work.span / 2
        self._last_terms: dict[int, str] = {}  # by peer, also once it has withdrawn

    def submit(self, submission: m.Submission, blob: Array) -> None:
        """Put in this peer's update, in place of any before it in this round."""
        ledger, self.whole = self._replica.ledger, submission.whole
        attempt = ledger.next_attempt(self._work.digest)
        name = self._replica.blobs.add(blob, self._work.digest if self.whole else "")
        complete = submission._replace(blob=name.digest, since=ledger.offered_since)
        self._gossip.say(m.UPDATE, attempt, complete)

    def matching(self) -> dict[int, Statement]:
        """The submissions on this peer's terms."""
        return {k: s for k, s in self._gossip.on(m.UPDATE).items() if s.body.terms == self._terms}

    def blob(self, submission: m.Submission) -> Array | None:
        """What a submission relays, if it is here."""
        name = self._work.blob_of(submission)
        return self._replica.blobs.held.get(name) if name else None

    def present(self) -> dict[int, Statement]:
        """Those that can be used, in the order of the peers."""
        usable = (s for _, s in sorted(self.matching().items()) if s.body.whole == self.whole)
        return {s.signer: s for s in usable if self.blob(s.body) is not None}

    def live(self) -> set[int]:
        """The peers that are present and can still vote."""
        return self.present().keys() & self._gossip.reachable()

    def entering(self) -> dict[int, Statement]:
        """The latest `NewView` of each peer that is in a call."""
        updates, said = self.matching(), self._gossip.on(m.ENTER).items()
        return {k: s for k, s in said if k in updates and updates[k].view == s.body.attempt}

    def may_begin(self) -> bool:
        """Whether to stop waiting for updates. Names those that are then left out.

        What f + 1 peers have ceased to wait for, an honest one has. To wait on would hold it up.
        """
        if not self._suffice():
            return False
        absent, now = self._absent(), self._replica.now
        given_up = Counter(k for said in self.entering().values() for k in said.body.lacking)
        awaited = (k for k, reason in absent.items() if not reason)
        if now < self.closes and any(
            given_up[k] <= self._ports.validators.tolerate for k in awaited
        ):
            return False
        for peer, reason in absent.items():
            if reason or now >= self._begun + self._work.span / 4:
                self._replica.complain(peer, reason or _LATE)
        return True

    def check_numbers(self) -> None:
        """Raise `NoMajority` if too few are here, and no more will come in time."""
        if self._suffice():
            return
        now, validators = self._replica.now, self._ports.validators
        absent, live = self._absent(needed=True), self.live()
        timeout = self._ports.timeout
        may_return = now < max(self._begun + timeout, self._gossip.last_pulse + timeout / 4)
        cut_off = len(live) < len(self.present())
        if now < self.deadline and (not all(absent.values()) or (may_return and cut_off)):
            return
        for peer, reason in absent.items():
            said = self._gossip.on(m.UPDATE).get(peer)
            if said and not said.body.terms and self._last_terms.get(peer) == self._terms:
                reason = "it took part, but gave the round up before this peer"
            self._replica.complain(peer, reason or "its update did not come before the deadline")
        missing = tuple(name for k, name in enumerate(self._ports.names) if k not in live)
        needed = validators.quorum(self.lenient)
        need = f"{needed} must" if len(live) < needed else "they hold too little of the weight"
        raise NoMajority(
            f"no majority, so no model: only {len(live)} of {validators.n} peers take part here, "
            f"and {need}. Missing: {', '.join(missing)}",
            missing,
        )

    def _suffice(self) -> bool:
        validators, present = self._ports.validators, self.present()
        enough = len(present.keys() & self._gossip.reachable()) >= validators.quorum(self.lenient)
        return enough and validators.outvote(present, self.lenient)

    def _absent(self, needed: bool = False) -> dict[int, str]:
        """By peer that is not present, why it is given up, or nothing while it may come."""
        said, present = self._gossip.on(m.UPDATE), self.present()
        self._last_terms |= {k: one.body.terms for k, one in said.items() if one.body.terms}
        peers = [k for k in range(self._ports.validators.n) if k not in present]
        return {peer: self._why_given_up(peer, said.get(peer), needed) for peer in peers}

    def _why_given_up(self, peer: int, said: Statement | None, needed: bool) -> str:
        now, timeout, span = self._replica.now, self._ports.timeout, self._work.span
        waited, last = now - self._begun, self._last
        if said and (theirs := self._last_terms.get(peer, self._terms)) != self._terms:
            settled = min(waited, now - self._gossip.arrival(said)) >= min(timeout, _TO_RESUBMIT)
            return difference(self._terms, theirs) if settled else ""
        missed = not needed and bool(last and last.submitted and peer not in last.submitted)
        if peer not in self._gossip.reachable():
            patience = (
                max(timeout, span / 2) if self._work.awaits_absent and not missed else timeout
            )
            gone = (peer in self._replica.gone and not needed) or waited >= patience
            return "it cannot be reached: run `peer check` at both sites" if gone else ""
        if missed and not said and waited >= min(timeout, span / 8):
            return "it sent no update in this round or the last, and holds up the round no longer"
        return ""
