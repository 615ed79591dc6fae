"""The method "relay": each peer gets every update once, and checks the leader's median."""

from collections.abc import Mapping

from fl_geomedian.checks.types import Array
from fl_geomedian.network.arithmetic import Solved
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.messages import Proposal, Statement, Value
from fl_geomedian.network.protocol.pacemaker import NextView
from fl_geomedian.peers.stepwise import Waiting


class Relay:
    """A `Method`. Its views, and `spare` further budgets, share `seconds` of the deadline."""

    def __init__(self, attempt: Attempt, seconds: float, spare: int = 0) -> None:
        self._attempt, self._pacemaker = attempt, attempt.pacemaker
        self._solved: tuple[dict[int, str], Solved | None] | None = None
        # f liars can waste their own views, and f + 1 more by updates that miss the leader.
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
        blobs = {
            k: own for k, s in updates.items() if (own := submissions.blob(s.body)) is not None
        }
        proposal = Proposal(self._value(updates, blobs)[0], tuple(updates.values()))
        self._attempt.gossip.say(m.PROPOSE, self._pacemaker.view, proposal)
        yield from ()  # it waits for nothing

    def follow(self) -> Waiting[Value]:
        attempt = self._attempt
        if not (said := attempt.replica.from_leader(m.PROPOSE, self._pacemaker.view)):
            raise self._pacemaker.refusal("it runs another method")
        value: Value = said.body.value
        attempt.insist_on(attempt.submissions.live(), said, always=not value.voters)
        blobs = yield from attempt.updates_in(said, whole=True)
        own, solved = self._value({one.signer: one for one in said.body.updates}, blobs)
        if own.weak and not value.weak and attempt.ports.validators.outvote(own.voters):
            own = own._replace(weak=False)  # the leader still hopes for a full quorum
        if value.weak and not own.weak and attempt.submissions.lenient:
            raise NextView("a full quorum is still in reach")
        if own == value:
            return value
        same = own._replace(result=value.result, memory=value.memory) == value
        complete = value.result and bool(value.memory) == bool(own.memory)
        if solved and value.voters and same and complete:  # another machine may round otherwise
            found = yield from attempt.fetch(value)
            if attempt.work.arithmetic.agrees(solved, *found):
                return value
        raise self._pacemaker.refusal("its result is not the median of the updates that it names")

    def _value(
        self, updates: Mapping[int, Statement], blobs: Mapping[int, Array]
    ) -> tuple[Value, Solved | None]:
        attempt, replica, last = self._attempt, self._attempt.replica, self._attempt.last
        digests = {k: one.body.blob for k, one in updates.items()}
        if self._solved is None or self._solved[0] != digests:
            alike = last and last.memory and last.kind == attempt.work.kind
            memory = (
                replica.blob_of(last.memory) if alike and last and attempt.work.fits(last) else None
            )
            self._solved = digests, attempt.work.arithmetic.solve(blobs, attempt.base(), memory)
        if (solved := self._solved[1]) is None:
            return attempt.value(updates, ()), None
        result, remembered = (
            "" if blob is None else replica.blobs.add(blob).digest
            for blob in (solved.result, solved.memory)
        )
        replica.kept |= {result, remembered}
        return attempt.value(updates, solved.voters, (result, remembered), solved.converged), solved
