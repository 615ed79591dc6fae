"""The state of one call in one round, and the validity checks that both methods share."""

from collections import Counter
from collections.abc import Collection, Mapping

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.messages import SignedMessage, Value
from fl_geomedian.network.protocol.pacemaker import Pacemaker
from fl_geomedian.network.protocol.replica import Replica
from fl_geomedian.network.protocol.submissions import Submissions
from fl_geomedian.network.protocol.work import Work
from fl_geomedian.peers.stepwise import Waiting


class Attempt:
    """The state that the consensus and its methods share while one call takes part in one round."""

    def __init__(self, replica: Replica, work: Work, begun: float) -> None:
        self.replica = replica
        self.work = work
        self.last = replica.ledger.last
        self.ports = replica.ports
        self.gossip = replica.gossip
        self.submissions = Submissions(replica, work, begun)
        self.pacemaker = Pacemaker(replica, self.submissions)
        # These updates were present when the current view began, and when the method's first did.
        self.expected: dict[int, SignedMessage] = {}
        self._timely: dict[bool, dict[int, SignedMessage]] = {}
        # This counts the plans of PDS that were refused for leaving out each peer.
        self._refused_plans: Counter[int] = Counter()

    def expect_present_updates(self) -> None:
        """Record the updates that this peer holds as it enters a view."""
        self.expected = self.submissions.present()
        self._timely.setdefault(self.submissions.whole, self.expected)

    def from_leader(self, topic: str) -> Waiting[SignedMessage]:
        """Wait for the leader's signed message on `topic` in the current view, and return it."""
        view = self.pacemaker.view
        while not (message := self.replica.from_leader(topic, view)):
            yield from self.pacemaker.wait(lambda: self.replica.from_leader(topic, view))
        return message

    def base(self) -> Array | None:
        """Return the global model that this round's updates were trained from, if there is one."""
        if self.last is None or self.work.kind != m.MODEL:
            return None
        return self.work.widened(self.last, self.replica.blob_of(self.last.result))

    def memory(self) -> Array | None:
        """Return the rule's memory from the last round, if it has one that suits this call."""
        last = self.last
        if last and last.memory and last.kind == self.work.kind and self.work.fits(last):
            return self.replica.blob_of(last.memory)
        return None

    def updates_in(self, message: SignedMessage, whole: bool) -> Waiting[dict[int, Array]]:
        """Validate the updates in a leader's message, and fetch and return their blobs."""
        updates, blob = message.body.updates, self.submissions.blob
        expected = self.pacemaker.round, self.work.terms(self.last), whole
        for update in updates:
            if (update.round, update.body.terms, update.body.whole) != expected:
                raise self.pacemaker.refusal("it named updates that do not fit this round")
            if not self.gossip.is_authentic(update):
                raise self.pacemaker.refusal("it named a forged update")
        yield from self._await_blobs([self.work.blob_of(update.body) for update in updates])
        blobs = {update.signer: blob(update.body) for update in updates}
        return {peer: data for peer, data in blobs.items() if data is not None}

    def require_updates_of(
        self, peers: Collection[int], message: SignedMessage, always: bool
    ) -> None:
        """Refuse a leader that omits the updates of `peers`, so that it cannot pick the voters.

        An update is required if this peer has held it since its first view, its signer has not
        replaced it, and at most f peers report lacking it. Every honest leader soon holds such an
        update, so the refusals need no limit, and a later submission cannot cause any. With
        `always`, the updates that came before the current view are required too.

        Honest peers can disagree for good on which links of PDS work. So a plan that leaves out a
        peer is refused only f + 1 times, which are counted for each peer separately.
        """
        submissions, tolerate = self.submissions, self.ports.validators.tolerate
        chosen = {update.signer: update for update in message.body.updates}
        present = submissions.present()
        required = self.expected if always else self._timely[submissions.whole]
        omitted = {
            k
            for k, update in required.items()
            if k in peers
            and present.get(k) == update
            and (k not in chosen or chosen[k].view < update.view)
        }
        if not always and submissions.whole:
            reports = [s.body for s in submissions.entering().values() if s.view == message.view]
            lacking = Counter(k for report in reports for k in report.lacking)
            omitted = {k for k in omitted if lacking[k] <= tolerate}
        elif not always:
            omitted = {k for k in omitted if self._refused_plans[k] <= tolerate}
            self._refused_plans.update(omitted)
        if omitted:
            raise self.pacemaker.refusal(f"it left out {self.ports.named(omitted)}")

    def value(
        self,
        updates: Mapping[int, SignedMessage],
        voters: tuple[int, ...],
        blobs: tuple[str, str] = ("", ""),
        converged: bool = False,
    ) -> Value:
        """Build the value to decide. With too few voters, the value leaves the model unchanged."""
        validators = self.ports.validators
        last = self.last
        kind = self.work.kind
        layout = ""
        lenient = self.submissions.lenient
        margin = self.work.margin(self.submissions.whole)
        weak = lenient and (self.lacks_quorum() or not validators.outvote(voters, False, margin))
        if not validators.outvote(voters, weak, margin):
            weak = lenient and self.lacks_quorum()
            voters = ()
            converged = False
            blobs = "", ""
            if last and kind == m.MODEL:
                layout = last.layout
                blobs = (last.result, last.memory)
            # A failed first round leaves the network without a model.
            kind = m.MEDIAN if kind == m.FIRST else kind
        return Value(
            previous=last.name if last else "",
            layout=layout or self.work.layout,
            kind=kind,
            result=blobs[0],
            memory=blobs[1],
            submitted=tuple(updates),
            voters=voters,
            converged=converged,
            weak=weak,
            attempts=tuple(update.view for update in updates.values()),
        )

    def fetch(self, value: Value) -> Waiting[list[Array]]:
        """Fetch the blobs of the leader's value. This peer's own model determines their sizes."""
        names = self.work.blobs_of(value)
        held = self.replica.blobs.held
        self.replica.kept |= {value.result, value.memory}
        yield from self._await_blobs(names)
        return [held[name] for name in names]

    def _await_blobs(self, names: Collection[m.BlobId | None]) -> Waiting[None]:
        """Wait for blobs on the view's timer, which leaves no time to try one holder at a time."""
        blobs = self.replica.blobs
        blobs.urgent = names
        try:
            yield from self.pacemaker.wait(lambda: all(name in blobs.held for name in names))
        finally:
            blobs.urgent = ()

    def lacks_quorum(self) -> bool:
        """Return whether a full quorum appears to be unreachable."""
        validators = self.ports.validators
        too_few = len(self.submissions.live()) < validators.quorum()
        return too_few or self.pacemaker.timeouts > validators.tolerate + 1
