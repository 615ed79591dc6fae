"""The method "pds": peers compute the median over the graph, then verify the leader's result."""

import math
from typing import NamedTuple

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network import notices
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.attempt import Attempt
from fl_geomedian.network.protocol.checking import Seeding, is_median
from fl_geomedian.network.protocol.consensus import Method
from fl_geomedian.network.protocol.lockstep import Lockstep
from fl_geomedian.network.protocol.messages import Proposal, SignedMessage, Value
from fl_geomedian.network.protocol.pacemaker import NextView
from fl_geomedian.network.protocol.plans import Planner
from fl_geomedian.network.protocol.relay import Relay
from fl_geomedian.network.result import NoAgreement
from fl_geomedian.peers.graphs import Graph
from fl_geomedian.peers.stepwise import Census, Waiting

# The method is abandoned after this many failed views.
_MAX_FAILED_VIEWS = 2


class Planned(NamedTuple):
    """A plan that this peer has accepted, with the parts of the value that follow from it."""

    graph: Graph
    updates: dict[int, SignedMessage]
    commitments: dict[int, str]
    template: Value
    # These are the bytes of the arrays that are aggregated coordinate-wise.
    counters: Array

    @property
    def seed(self) -> str:
        """A seed that no peer could know when it made its update."""
        return m.digest_of([*self.commitments.values()])


class PdsMethod:
    """The `Method` that runs primal-dual smoothing (PDS).

    If a short run certifies no result, the call returns `estimate`, which is this peer's own.
    """

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._pacemaker = attempt.pacemaker
        self._work = attempt.work
        self._base = attempt.base()
        self._planner = Planner(attempt)
        self._share = ""
        self._refuted = 0
        self._lockstep: Lockstep | None = None
        # If there is a fallback, it takes over at this time.
        self._until = math.inf
        self.estimate: Array | None = None
        self.exchanges = 0
        self._converged = False
        attempt.pacemaker.must_leave = self._must_fall_back
        attempt.submissions.submit(*self._work.submission(attempt.last, False, self._base))

    def entering(self) -> tuple[str, int, tuple[int, ...]]:
        self._until = min(self._until, self._attempt.replica.now + self._work.span / 4)
        self._share = self._attempt.ports.keys.random()
        commitment = m.digest_of(self._share)
        previous = self._lockstep
        self._lockstep = None
        if previous is None:
            return commitment, 0, ()
        return commitment, previous.step, previous.silent

    def failed(self) -> None:
        if len(self._pacemaker.awaited) <= self._attempt.ports.validators.tolerate:
            self._planner.stalled.update(self._pacemaker.awaited)
        if self._refuted >= _MAX_FAILED_VIEWS and not self._work.settings.fallback:
            raise NoAgreement(
                "the result of pds failed its check twice: a peer is Byzantine, or PDS did not "
                'converge. Use the method "relay", or fallback = "relay" in peer.toml'
            )

    def for_view(self, view: int) -> Method:
        """Return this method, or the relay once PDS has failed.

        The limit on views exceeds f, so crashed leaders alone cannot trigger the fallback.
        """
        attempt, tolerate = self._attempt, self._attempt.ports.validators.tolerate
        spent = self._work.settings.fallback and view >= tolerate + _MAX_FAILED_VIEWS
        if not (spent or self._must_fall_back()):
            return self
        attempt.ports.warn(notices.FELL_BACK)
        # Up to three quarters of the deadline have passed, so the updates are given at least one
        # view's budget to arrive.
        relay = Relay(attempt, self._work.span / 4, spare=1)
        earliest = attempt.replica.now + attempt.pacemaker.budget
        attempt.submissions.closes = max(attempt.submissions.closes, earliest)
        return relay

    def _must_fall_back(self) -> bool:
        """Return whether to switch to the relay now.

        All peers follow the first that switches. Otherwise two groups might each lack a quorum.
        """
        if not self._work.settings.fallback:
            return False
        begun = any(message.body.whole for message in self._attempt.submissions.matching().values())
        return begun or self._attempt.replica.now >= self._until

    def lead(self) -> Waiting[None]:
        plan = yield from self._planner.make()
        self._attempt.gossip.broadcast(m.PLAN, self._pacemaker.view, plan)

    def follow(self) -> Waiting[Value]:
        attempt, arithmetic, me = self._attempt, self._work.arithmetic, self._attempt.ports.me
        message = yield from attempt.from_leader(m.PLAN)
        self._pacemaker.progressed()
        graph = self._planner.read(message)
        updates = {update.signer: update for update in message.body.updates}
        commitments = dict(zip(updates, message.body.commitments, strict=True))
        current = attempt.gossip.on(m.UPDATE)[me].body, m.digest_of(self._share)
        if me in updates and (updates[me].body, commitments[me]) != current:
            raise self._pacemaker.refusal("its plan holds an outdated message from this peer")
        blobs = yield from attempt.updates_in(message, whole=False)
        layout = self._work.update
        valid = [k for k, blob in blobs.items() if layout.is_valid(blob, coordinatewise=True)]
        template = attempt.value(updates, tuple(k for k in valid if updates[k].body.finite))
        required = self._planner.required(graph) if template.voters else attempt.submissions.live()
        attempt.require_updates_of(required, message, always=not template.voters)
        if not template.voters:
            return template
        counters = arithmetic.coordinatewise_median({k: blobs[k] for k in template.voters})
        plan = Planned(graph, updates, commitments, template, counters)
        value = yield from self._carry_out(plan)
        if value is not None:
            return value
        if self._work.settings.is_short and self._work.kind == m.MEDIAN:
            # The round certifies nothing, and every peer keeps its own estimate.
            return template
        self._refuted += 1
        raise NextView("the result of pds failed its check")

    def _carry_out(self, plan: Planned) -> Waiting[Value | None]:
        """Compute a plan's result. Return the leader's value, or None if it fails its check."""
        attempt = self._attempt
        took_part = attempt.ports.me in plan.updates
        if took_part:
            self.estimate = yield from self._find(plan)
            self._offer(plan.template, self.estimate)
        value = yield from self._proposal(plan.template, took_part)
        (result,) = yield from attempt.fetch(value)
        self._pacemaker.progressed()
        if not np.array_equal(self._work.update.coordinatewise_part(result), plan.counters):
            return None
        bodies = {k: update.body for k, update in plan.updates.items()}
        seeding = Seeding(plan.commitments, self._share)
        return value if (yield from is_median(attempt, value, result, bodies, seeding)) else None

    def _find(self, plan: Planned) -> Waiting[Array]:
        """Run PDS over the plan's links, and return this peer's estimate of the median."""
        ports = self._attempt.ports
        updates, voters = plan.updates, plan.template.voters
        self._lockstep = Lockstep(self._attempt, plan.graph)
        facts = [
            (ports.validators.weights[k], update.body.reach, update.body.peak)
            for k, update in updates.items()
        ]
        census = Census(*np.array(facts).T * [k in voters for k in updates])
        wire = self._lockstep
        self._pacemaker.last_problem = (
            "PDS had not converged: a peer is Byzantine, or the deadline is too short"
        )
        try:
            steps = self._work.arithmetic.run_pds(
                wire, census, plan.seed, self._base, ports.me in voters
            )
            change, self._converged = yield from steps
        finally:
            self.exchanges += wire.exchanges
        self._pacemaker.last_problem = "the result of pds was still being checked"
        return self._work.update.moved(self._base, change, plan.counters)

    def _offer(self, template: Value, estimate: Array, memory: Array | None = None) -> None:
        """Store this peer's estimate, and propose it if this peer is the leader.

        After tree sums, all peers hold the same bits as the leader, so none has to fetch them.
        """
        replica = self._attempt.replica
        view = self._pacemaker.view
        digest = replica.blobs.add(estimate).digest
        remembered = "" if memory is None else replica.blobs.add(memory).digest
        replica.kept |= {digest, remembered}
        if replica.leader(view) == self._attempt.ports.me:
            value = template._replace(result=digest, memory=remembered, converged=self._converged)
            replica.gossip.broadcast(m.PROPOSE, view, Proposal(value))

    def _proposal(
        self, template: Value, took_part: bool, remembers: bool = False
    ) -> Waiting[Value]:
        """Wait for the leader's value, which must equal `template` apart from its blobs."""
        value: Value = (yield from self._attempt.from_leader(m.PROPOSE)).body.value
        complete = value.result and bool(value.memory) == remembers
        if not complete or value._replace(result="", memory="", converged=False) != template:
            raise self._pacemaker.refusal("its proposal is not for the plan that this peer has")
        if took_part and value.converged and not self._converged:
            raise NextView("the leader's PDS converged, and this peer's did not")
        return value
