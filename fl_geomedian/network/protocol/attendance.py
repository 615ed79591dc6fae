"""Who takes part in a round, and how long the others are waited for."""

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.matching import difference
from fl_geomedian.network.protocol.messages import Statement
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.network.result import NoMajority

_TO_RESUBMIT = 2.0  # seconds for a peer on other terms to come round


class Attendance:
    """A peer that is connected is taken to be training, and is waited for until half the deadline.

    One that cannot be reached gets one timeout, or none if it has been gone since the last round.
    """

    def __init__(self, replica: Replica, work: Work, begun: float, span: float) -> None:
        self._replica, self._work, self._begun, self.span = replica, work, begun, span
        self._board, self._ports = replica.board, replica.ports
        self._terms, self.deadline = work.terms(replica.ledger.last), begun + span
        self.lenient = replica.ports.council.lenient and work.kind == m.MEDIAN
        self.whole = not work.by_pds  # the kind of entry that counts
        self._last_terms: dict[int, str] = {}  # by peer, also once it has withdrawn

    def submit(self, entry: m.Entry, blob: Array) -> None:
        """Put in this peer's update, in place of any before it in this round."""
        ledger, self.whole = self._replica.ledger, entry.whole
        attempt = ledger.next_attempt(self._work.digest)
        digest = self._replica.blobs.add(blob, self._work.digest if entry.whole else "")
        self._board.say(m.UPDATE, attempt, entry._replace(blob=digest, since=ledger.offered_since))

    def withdraw(self) -> None:
        """Tell the others that this peer's call has ended."""
        self._board.say(m.UPDATE, self._replica.ledger.next_attempt(), m.Entry(""))

    def matching(self) -> dict[int, Statement]:
        """The entries on this peer's terms."""
        return {k: s for k, s in self._board.on(m.UPDATE).items() if s.body.terms == self._terms}

    def present(self) -> dict[int, Statement]:
        """Those that can be used, in the order of the peers."""
        held = self._replica.blobs.held
        entries = sorted(self.matching().items())
        return {k: s for k, s in entries if s.body.whole == self.whole and s.body.blob in held}

    def live(self) -> set[int]:
        """The peers that are present and can still vote."""
        return self.present().keys() & self._board.reachable()

    def entering(self) -> dict[int, Statement]:
        """The latest views of the peers that are in a call."""
        entries = self.matching()
        said = self._board.on(m.ENTER).items()
        return {k: s for k, s in said if k in entries and entries[k].view == s.body.attempt}

    def may_begin(self, others_have: bool) -> bool:
        """Whether to stop waiting for updates. Names those that are then left out."""
        absent = self._absent()
        overdue = others_have or self._replica.now >= self._begun + self.span / 2
        if not self._suffice() or not (overdue or all(absent.values())):
            return False
        for peer, reason in absent.items():
            if reason or not others_have or self._replica.now >= self._begun + self.span / 4:
                late = "it sent no update in half the deadline, and holds up the round no longer"
                self._replica.complain(peer, reason or late)
        return True

    def on_their_way(self) -> bool:
        """Whether updates that were announced may still arrive. The others may have them."""
        announced = self.matching()
        return any(k in announced and not reason for k, reason in self._absent().items())

    def check_numbers(self) -> None:
        """Raise `NoMajority` if too few are here, and no more will come in time."""
        if self._suffice():
            return
        now, council = self._replica.now, self._ports.council
        absent, live = self._absent(patient=True), self.live()
        may_return = now < self._begun + self._ports.timeout or any(
            now < self._board.arrival(s)[1] + self._ports.timeout / 4
            for s in self._board.on(m.LINKS).values()
        )
        if now < self.deadline and (
            not all(absent.values()) or (may_return and len(live) < len(self.present()))
        ):
            return
        for peer, reason in absent.items():
            entry = self._board.on(m.UPDATE).get(peer)
            if entry and not entry.body.terms and self._last_terms.get(peer) == self._terms:
                reason = "it took part, but gave the round up before this peer"
            self._replica.complain(peer, reason or "it sent no update before the deadline")
        missing = tuple(name for k, name in enumerate(self._ports.names) if k not in live)
        needed = council.quorum(self.lenient)
        need = f"{needed} must" if len(live) < needed else "they hold too little of the weight"
        raise NoMajority(
            f"no majority, so no model: only {len(live)} of {council.n} peers take part here, and "
            f"{need}. Missing: {', '.join(missing)}",
            missing,
        )

    def _suffice(self) -> bool:
        council = self._ports.council
        enough = len(self.live()) >= council.quorum(self.lenient)
        return enough and council.outvote(self.present(), self.lenient)

    def _absent(self, patient: bool = False) -> dict[int, str]:
        """By peer that is not present, why it is given up, or nothing while it may come."""
        now, timeout, present = self._replica.now, self._ports.timeout, self.present()
        reasons = {}
        entries = self._board.on(m.UPDATE)
        self._last_terms |= {k: said.body.terms for k, said in entries.items() if said.body.terms}
        for peer in (k for k in range(self._ports.council.n) if k not in present):
            entry = entries.get(peer)
            age = now - max(self._board.arrival(entry)[1], self._begun) if entry else 0
            reasons[peer] = ""
            if (theirs := self._last_terms.get(peer, self._terms)) != self._terms:
                settled = age >= min(timeout, _TO_RESUBMIT)
                reasons[peer] = difference(self._terms, theirs) * settled
            elif peer not in self._board.reachable():
                gone = (peer in self._replica.gone and not patient) or now >= self._begun + timeout
                reasons[peer] = "it cannot be reached, or has another certificate" * gone
            elif entry and entry.body.terms and age >= 2 * timeout:
                reasons[peer] = "it withheld an update that it had announced"
        return reasons
