"""One call's part in one round, and what makes a value valid under either method."""

from collections.abc import Collection, Mapping

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.messages import Statement, Value
from fl_geomedian.network.protocol.pacemaker import Pacemaker
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.submissions import Submissions
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.peers.stepwise import Waiting


class Attempt:
    """All that the consensus and its methods share."""

    def __init__(self, replica: Replica, work: Work, begun: float) -> None:
        self.replica, self.work, self.last = replica, work, replica.ledger.last
        self.ports, self.gossip = replica.ports, replica.gossip
        self.submissions = Submissions(replica, work, begun)
        self.pacemaker = Pacemaker(replica, self.submissions)
        self.expected: dict[int, Statement] = {}  # the updates that were here as the view began
        self._refusals = 0

    def from_leader(self, topic: str) -> Waiting[Statement]:
        """Wait for the leader's statement in this view."""
        while not (said := self.replica.from_leader(topic, view := self.pacemaker.view)):
            yield from self.pacemaker.wait(lambda: self.replica.from_leader(topic, view))
        return said

    def base(self) -> Array | None:
        """The model that this round's updates were trained from."""
        if self.last is None or self.work.kind != m.MODEL:
            return None
        return self.work.widened(self.last, self.replica.blob_of(self.last.result))

    def updates_in(self, said: Statement, whole: bool) -> Waiting[dict[int, Array]]:
        """Check the updates that a leader has chosen, and fetch what they relay."""
        updates, blob = said.body.updates, self.submissions.blob
        expected = self.pacemaker.round, self.work.terms(self.last), whole
        for one in updates:
            if (one.round, one.body.terms, one.body.whole) != expected:
                raise self.pacemaker.refusal("it named updates that do not fit this round")
            if not self.gossip.is_authentic(one):
                raise self.pacemaker.refusal("it named a forged update")
        yield from self.pacemaker.wait(lambda: all(blob(one.body) is not None for one in updates))
        return {one.signer: own for one in updates if (own := blob(one.body)) is not None}

    def insist_on(self, peers: Collection[int], said: Statement, always: bool) -> None:
        """Refuse a leader that leaves out these peers' updates, or it could pick the voters.

        After f + 1 refusals it may pass, unless `always`: it may really lack those updates.
        """
        chosen, present = {one.signer: one for one in said.body.updates}, self.submissions.present()
        omitted = {
            k
            for k, own in self.expected.items()
            if k in peers
            and present.get(k) == own
            and (k not in chosen or chosen[k].view < own.view)
        }
        if omitted and (always or self._refusals <= self.ports.validators.tolerate):
            self._refusals += 1
            raise self.pacemaker.refusal(f"it left out {self.ports.named(omitted)}")

    def value(
        self,
        updates: Mapping[int, Statement],
        voters: tuple[int, ...],
        blobs: tuple[str, str] = ("", ""),
        converged: bool = False,
    ) -> Value:
        """The value for a result. If its voters are too few, one that keeps things as they are."""
        validators, last, kind, layout = self.ports.validators, self.last, self.work.kind, ""
        lenient, margin = self.submissions.lenient, self.work.margin(self.submissions.whole)
        weak = lenient and (self.lacks_quorum() or not validators.outvote(voters, False, margin))
        if not validators.outvote(voters, weak, margin):
            weak, voters, converged, blobs = lenient and self.lacks_quorum(), (), False, ("", "")
            if last and kind == m.MODEL:
                layout, blobs = last.layout, (last.result, last.memory)
            kind = m.MEDIAN if kind == m.FIRST else kind  # there is still no model
        chain = last.name if last else "", layout or self.work.layout, kind
        attempts = tuple(one.view for one in updates.values())
        return Value(*chain, *blobs, tuple(updates), voters, converged, weak, attempts)

    def fetch(self, value: Value) -> Waiting[list[Array]]:
        """The blobs of the leader's value, in the sizes that this peer's own model gives them."""
        names, held = self.work.blobs_of(value), self.replica.blobs.held
        self.replica.kept |= {value.result, value.memory}
        yield from self.pacemaker.wait(lambda: all(name in held for name in names))
        return [held[name] for name in names]

    def lacks_quorum(self) -> bool:
        """Whether a full quorum seems out of reach."""
        validators = self.ports.validators
        too_few = len(self.submissions.live()) < validators.quorum()
        return too_few or self.pacemaker.timeouts > validators.tolerate + 1
