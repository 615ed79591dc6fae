"""The method "pds": peers find the median over the graph, and then check the leader's estimate."""

import math

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.checking import is_median
from fl_geomedian.network.protocol.consensus import Method
from fl_geomedian.network.protocol.lockstep import Lockstep
from fl_geomedian.network.protocol.messages import Proposal, Statement, Value
from fl_geomedian.network.protocol.pacemaker import NextView
from fl_geomedian.network.protocol.plans import Planner
from fl_geomedian.network.protocol.relay import Relay
from fl_geomedian.network.result import NoAgreement
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.stepwise import Census, Waiting

_TRIES = 2  # views that fail, before the method is given up


class Pds:
    """A `Method`. A short run that certifies nothing returns `estimate`, which is this peer's."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt, self._pacemaker, self._work = attempt, attempt.pacemaker, attempt.work
        self._base, self._planner = attempt.base(), Planner(attempt)
        self._share, self._refuted = "", 0
        self._lockstep: Lockstep | None = None
        self._until = math.inf  # the end of its time, where there is a fallback
        self.estimate: Array | None = None
        self.exchanges, self._converged = 0, False
        attempt.pacemaker.must_leave = self._must_fall_back
        attempt.submissions.submit(*self._work.submission(attempt.last, False, self._base))

    def entering(self) -> tuple[str, int, tuple[int, ...]]:
        self._until = min(self._until, self._attempt.replica.now + self._work.span / 4)
        self._share, last, self._lockstep = self._attempt.ports.keys.random(), self._lockstep, None
        return m.digest_of(self._share), last.step if last else 0, last.silent if last else ()

    def failed(self) -> None:
        if len(self._pacemaker.awaited) <= self._attempt.ports.validators.tolerate:
            self._planner.stalled.update(self._pacemaker.awaited)
        if self._refuted >= _TRIES and not self._work.settings.fallback:
            raise NoAgreement(
                "the result of pds failed its check twice: a peer lies, or PDS did not converge. "
                'Use the method "relay", or fallback = "relay" in peer.toml'
            )

    def for_view(self, view: int) -> Method:
        """Dead leaders alone are too few to end PDS."""
        attempt, tolerate = self._attempt, self._attempt.ports.validators.tolerate
        spent = self._work.settings.fallback and view >= tolerate + _TRIES
        if not (spent or self._must_fall_back()):
            return self
        attempt.ports.warn("pds has failed in this round: every update now goes to every peer")
        # Up to three quarters of the deadline are gone. The updates get a budget at least.
        relay = Relay(attempt, self._work.span / 4, spare=1)
        earliest = attempt.replica.now + attempt.pacemaker.budget
        attempt.submissions.closes = max(attempt.submissions.closes, earliest)
        return relay

    def _must_fall_back(self) -> bool:
        """All follow the first peer that falls back, or two camps might each lack a quorum."""
        if not self._work.settings.fallback:
            return False
        begun = any(said.body.whole for said in self._attempt.submissions.matching().values())
        return begun or self._attempt.replica.now >= self._until

    def lead(self) -> Waiting[None]:
        plan = yield from self._planner.make()
        self._attempt.gossip.say(m.PLAN, self._pacemaker.view, plan)

    def follow(self) -> Waiting[Value]:
        attempt, arithmetic, me = self._attempt, self._work.arithmetic, self._attempt.ports.me
        said = yield from attempt.from_leader(m.PLAN)
        self._pacemaker.progressed()
        graph, updates = self._planner.read(said), {one.signer: one for one in said.body.updates}
        commitments = dict(zip(updates, said.body.commitments, strict=True))
        own = attempt.gossip.on(m.UPDATE)[me].body, m.digest_of(self._share)
        if me in updates and (updates[me].body, commitments[me]) != own:
            raise self._pacemaker.refusal("its plan holds an earlier word of this peer's")
        blobs = yield from attempt.updates_in(said, whole=False)
        sound = [k for k, blob in blobs.items() if arithmetic.has_finite_counters(blob)]
        blank = attempt.value(updates, tuple(k for k in sound if updates[k].body.finite))
        required = self._planner.required(graph) if blank.voters else attempt.submissions.live()
        attempt.insist_on(required, said, always=not blank.voters)
        if not blank.voters:
            return blank
        counters = arithmetic.counters({k: blobs[k] for k in blank.voters})
        if me in updates:
            seed = m.digest_of([*commitments.values()])  # unknown when the updates were made
            self.estimate = yield from self._find(graph, updates, blank.voters, seed, counters)
            self._offer(blank, self.estimate)
        value = yield from self._proposal(blank, me in updates)
        (result,) = yield from attempt.fetch(value)
        self._pacemaker.progressed()
        if np.array_equal(result[self._work.update.measured_size :], counters) and (
            yield from is_median(attempt, value, result, commitments, self._share)
        ):
            return value
        if self._work.settings.is_short and self._work.kind == m.MEDIAN:
            return blank  # every peer keeps its own estimate
        self._refuted += 1
        raise NextView("the result of pds failed its check")

    def _find(
        self,
        graph: Graph,
        updates: dict[int, Statement],
        voters: tuple[int, ...],
        seed: str,
        counters: Array,
    ) -> Waiting[Array]:
        """This peer's estimate of the median."""
        ports, self._lockstep = self._attempt.ports, Lockstep(self._attempt, graph)
        facts = [
            (ports.validators.weights[k], s.body.reach, s.body.peak) for k, s in updates.items()
        ]
        census, wire = Census(*np.array(facts).T * [k in voters for k in updates]), self._lockstep
        self._pacemaker.trouble = "PDS had not converged: a peer lies, or it needs a later deadline"
        try:
            steps = self._work.arithmetic.run_pds(
                wire, census, seed, self._base, ports.me in voters
            )
            change, self._converged = yield from steps
        finally:
            self.exchanges += wire.exchanges
        self._pacemaker.trouble = "the result of pds was still being checked"
        return self._work.update.moved(self._base, change, counters)

    def _offer(self, blank: Value, estimate: Array) -> None:
        """After sums, all hold the leader's bits, and none need fetch them."""
        replica, view = self._attempt.replica, self._pacemaker.view
        replica.kept.add(digest := replica.blobs.add(estimate).digest)
        if replica.leader(view) == self._attempt.ports.me:
            own = blank._replace(result=digest, converged=self._converged)
            replica.gossip.say(m.PROPOSE, view, Proposal(own))

    def _proposal(self, blank: Value, took_part: bool) -> Waiting[Value]:
        value: Value = (yield from self._attempt.from_leader(m.PROPOSE)).body.value
        if not value.result or value._replace(result="", converged=False) != blank:
            raise self._pacemaker.refusal("its proposal is not for the plan that this peer has")
        if took_part and value.converged and not self._converged:
            raise NextView("the leader's PDS converged, and this peer's did not")
        return value
