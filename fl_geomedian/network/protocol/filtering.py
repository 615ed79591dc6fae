"""The method "pds" under the filter: peers filter signed sketches, sum, and verify the result."""

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.checking import Seeding, exchange_sketches, sketch_offsets
from fl_geomedian.network.protocol.lockstep import Lockstep
from fl_geomedian.network.protocol.pacemaker import NextView
from fl_geomedian.network.protocol.pds import PdsMethod, Planned
from fl_geomedian.peers import certificate
from fl_geomedian.peers.filtered import Filtered, Measured, is_filtered_mean
from fl_geomedian.peers.stepwise import Waiting


class PdsFilter(PdsMethod):
    """The `Method` that runs the filter over the links of a plan."""

    def _carry_out(self, plan: Planned) -> Waiting[m.Value | None]:
        attempt, arithmetic, voters = self._attempt, self._work.arithmetic, plan.template.voters
        steps = yield from exchange_sketches(
            attempt, m.SKETCH, voters, (arithmetic.own, self._base), plan.seed, plan.seed
        )
        if steps is None:
            raise NextView("a sketch is malformed, or is for another plan")
        filtered, memory = arithmetic.filter(voters, steps, plan.seed, self._base, attempt.memory())
        self._converged = filtered.converged
        took_part = attempt.ports.me in plan.updates
        if took_part:
            estimate = yield from self._sum(plan, filtered)
            self._offer(plan.template, estimate, memory)
        value = yield from self._proposal(plan.template, took_part, remembers=memory is not None)
        self._work.reports[value.name] = filtered.report
        result, *remembered = yield from attempt.fetch(value)
        self._pacemaker.progressed()
        if not np.array_equal(self._work.update.coordinatewise_part(result), plan.counters):
            return None
        if memory is not None and not arithmetic.memory.agrees(memory, remembered[0]):
            return None
        seeding = Seeding(plan.commitments, self._share)
        return value if (yield from self._passes(value, result, filtered, seeding)) else None

    def _sum(self, plan: Planned, filtered: Filtered) -> Waiting[Array]:
        """Form the filter's result over the plan's links."""
        self._lockstep = Lockstep(self._attempt, plan.graph)
        self._pacemaker.last_problem = (
            "the filter's sum was not complete: a peer is Byzantine, or the deadline is too short"
        )
        coefficients = dict(zip(plan.template.voters, filtered.coefficients.tolist(), strict=False))
        own = coefficients.get(self._attempt.ports.me, 0.0)
        change = yield from self._work.arithmetic.sum_steps(self._lockstep, own, self._base)
        self._pacemaker.last_problem = "the result of pds was still being checked"
        return self._work.update.moved(self._base, change, plan.counters)

    def _passes(
        self, value: m.Value, result: Array, filtered: Filtered, seeding: Seeding
    ) -> Waiting[bool]:
        sketched = yield from sketch_offsets(self._attempt, value, result, seeding)
        if sketched is None:
            return False
        layout = self._work.update
        # Every peer holds the global model, so it measures that offset itself.
        length, _, direction = certificate.measure(layout.blocks(result, self._base), sketched.seed)
        lengths, directions = sketched.offsets
        offsets = Measured(np.append(lengths, length), np.vstack([directions, direction]))
        underflow = float(np.finfo(layout.dtype).tiny) * layout.length**0.5
        return is_filtered_mean(filtered, offsets, layout.rounding * sketched.norm + underflow)
