"""The method "relay": each peer receives every update once, and recomputes the leader's median."""

from collections.abc import Mapping

from fl_geomedian.checks.types import Array
from fl_geomedian.network.arithmetic import Solved
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.messages import Proposal, SignedMessage, Value
from fl_geomedian.network.protocol.pacemaker import NextView
from fl_geomedian.peers.stepwise import Waiting


class Relay:
    """The `Method` that relays whole updates.

    `seconds` is divided evenly among the views that may be needed and `spare` further budgets.
    """

    def __init__(self, attempt: Attempt, seconds: float, spare: int = 0) -> None:
        self._attempt = attempt
        self._pacemaker = attempt.pacemaker
        self._solved: tuple[dict[int, str], Solved | None] | None = None
        # Byzantine peers can waste their own f views, and the first honest leaders may still lack
        # their updates.
        attempt.pacemaker.budget = seconds / (2 * attempt.ports.validators.tolerate + 2 + spare)
        attempt.pacemaker.must_leave = lambda: False
        attempt.submissions.submit(*attempt.work.submission(attempt.last, True, None))

    def entering(self) -> tuple[str, int, tuple[int, ...]]:
        return "", 0, ()

    def failed(self) -> None:
        pass

    def for_view(self, view: int) -> "Relay":
        return self

    def lead(self) -> Waiting[None]:
        submissions = self._attempt.submissions
        updates = submissions.present()
        blobs = {}
        for peer, update in updates.items():
            blob = submissions.blob(update.body)
            if blob is not None:
                blobs[peer] = blob
        proposal = Proposal(self._value(updates, blobs)[0], tuple(updates.values()))
        self._attempt.gossip.broadcast(m.PROPOSE, self._pacemaker.view, proposal)
        # The interface requires a generator, although this leader never waits.
        yield from ()

    def follow(self) -> Waiting[Value]:
        attempt = self._attempt
        message = attempt.replica.from_leader(m.PROPOSE, self._pacemaker.view)
        if not message:
            raise self._pacemaker.refusal("it runs another method")
        value: Value = message.body.value
        attempt.require_updates_of(attempt.submissions.live(), message, always=not value.voters)
        blobs = yield from attempt.updates_in(message, whole=True)
        expected, solved = self._value(
            {update.signer: update for update in message.body.updates}, blobs
        )
        if solved and value.voters:
            attempt.work.reports[value.name] = solved.report
        if expected.weak and not value.weak and attempt.ports.validators.outvote(expected.voters):
            # The leader still expects a full quorum.
            expected = expected._replace(weak=False)
        if value.weak and not expected.weak and attempt.submissions.lenient:
            raise NextView("a full quorum is still in reach")
        if expected == value:
            return value
        same_but_for_blobs = expected._replace(result=value.result, memory=value.memory) == value
        complete = value.result and bool(value.memory) == bool(expected.memory)
        # Another machine may round differently, so the leader's result only has to be close.
        if solved and value.voters and same_but_for_blobs and complete:
            fetched = yield from attempt.fetch(value)
            if attempt.work.arithmetic.agrees(solved, *fetched):
                return value
        raise self._pacemaker.refusal("its result is not the median of the updates that it names")

    def _value(
        self, updates: Mapping[int, SignedMessage], blobs: Mapping[int, Array]
    ) -> tuple[Value, Solved | None]:
        attempt, replica = self._attempt, self._attempt.replica
        digests = {k: update.body.blob for k, update in updates.items()}
        if self._solved is None or self._solved[0] != digests:
            memory = attempt.memory()
            self._solved = digests, attempt.work.arithmetic.solve(blobs, attempt.base(), memory)
        solved = self._solved[1]
        if solved is None:
            return attempt.value(updates, ()), None
        result, remembered = (
            "" if blob is None else replica.blobs.add(blob).digest
            for blob in (solved.result, solved.memory)
        )
        replica.kept |= {result, remembered}
        return attempt.value(updates, solved.voters, (result, remembered), solved.converged), solved
