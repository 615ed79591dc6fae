"""The filter of a round, run on sketches by peers that are simulated in this process."""

import hashlib
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fl_geomedian.aggregate.columns import unmeasured_medians
from fl_geomedian.aggregate.engine import Outcome
from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.rule import Context
from fl_geomedian.defences.rules.filter import FilterRule
from fl_geomedian.defences.settings import Settings
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.points import Points
from fl_geomedian.model.vectors import Vectors
from fl_geomedian.peers.certificate import BLOCK, measure
from fl_geomedian.peers.filtered import LONGEST_MEASURED, Measured, decide_on_sketches
from fl_geomedian.peers.placement import Placement
from fl_geomedian.peers.rule import GRAPH_SPLIT, PeerRule


def rule_of_peers(
    settings: Settings,
    placement: Placement,
    max_exchanges: int | None,
    edge_cap: float | str | None = None,
) -> PeerRule:
    """Return the rule with which simulated peers apply `settings.defence`."""
    kind = PeerFilterRule if settings.defence == "filter" else PeerRule
    return kind(settings, placement, max_exchanges, edge_cap)


class PeerFilterRule(PeerRule, FilterRule):
    """Filters the sketches of the steps, and sums the steps, as peers do under "pds"."""

    def known_clients(self) -> tuple[set[Hashable], str]:
        placed, fate = PeerRule.known_clients(self)
        remembered, memory_loss = FilterRule.known_clients(self)
        return placed | remembered, f"{fate} {memory_loss}" if placed else memory_loss

    def state(self) -> dict[str, Any]:
        return PeerRule.state(self) | FilterRule.state(self)

    def restore(self, state: Mapping[str, Any]) -> None:
        PeerRule.restore(self, state)
        FilterRule.restore(self, state)

    def aggregate(self, points: Points, weights: Floats, batch: Batch, context: Context) -> Outcome:
        n, entries = points.n, points.measured
        _, parts = self._placement.graph(list(context.clients))
        references = [batch.origin] if batch.average is None else [batch.origin, batch.average]
        steps = _Steps(points.vectors_and(entries, references, "origin"), n)
        measured = steps.measured()
        to_average = None if batch.average is None else measured.sketches()[n + 1]
        # The engine would hand this rule whole models, so a plain filter decides with its memory.
        plain = FilterRule(self.settings)
        plain.memory = self.memory
        of_nodes = Measured(measured.lengths[:n], measured.directions[:n])
        outcome = decide_on_sketches(plain, of_nodes, to_average, weights, context)

        total = steps.origin + sum(outcome.combination[k] * steps.row(k) for k in range(n))
        with numerics():
            flats = dict(unmeasured_medians(points, np.arange(n), weights))
        for entry in entries:
            values, total = np.split(total, [entry.layer.size])
            largest = float(np.finfo(entry.layer.dtype).max)
            flats[entry.key] = values.clip(-largest, largest).astype(entry.layer.dtype)
        model = points.restore(flats)
        # Two sums of 16 bits go up a tree and back, and every peer receives two sketches from each.
        traffic = 8 * (n - 1) * (len(steps.origin) + of_nodes.directions.size)
        metrics = {
            "geomedian-converged": int(outcome.result.converged),
            "geomedian-exchanges": 0,
            "geomedian-bytes": traffic,
            "geomedian-disagreement": 0.0,
            "geomedian-parts": parts,
        }
        notices = [(GRAPH_SPLIT, {"parts": parts})] if parts > 1 else []
        result = replace(outcome.result, median=model)
        return Outcome(result, model, outcome.findings, metrics, notices)


class _Steps:
    """The rows of `vectors` minus row `origin`, of which only one is in memory at a time."""

    def __init__(self, vectors: Vectors, origin: int) -> None:
        self._vectors = vectors
        self.origin = self._read(origin)
        self._limit = LONGEST_MEASURED / max(vectors.d, 1)

    def _read(self, index: int) -> Floats:
        return np.ravel(self._vectors.take(np.array([index])).matrix())

    @np.errstate(over="ignore")
    def row(self, index: int) -> Floats:
        """Return one step. It is clipped where its length could overflow."""
        return (self._read(index) - self.origin).clip(-self._limit, self._limit)

    def measured(self) -> Measured:
        """Sketch every step. The seed is their digest, so that no node can know it in advance."""
        rows = range(self._vectors.n)
        seed = hashlib.sha256()
        for index in rows:
            seed.update(self.row(index).data)
        lengths, directions = [], []
        for step in map(self.row, rows):
            blocks = (step[start : start + BLOCK] for start in range(0, len(step), BLOCK))
            length, _, direction = measure(blocks, seed.hexdigest())
            lengths.append(length)
            directions.append(direction)
        return Measured(np.array(lengths), np.array(directions))
