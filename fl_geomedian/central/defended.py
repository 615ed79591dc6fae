"""The median behind defences, in the same two passes as the plain one."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fl_geomedian.central.settings import Settings
from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.memory import Memory
from fl_geomedian.defences.spectral import spectral_filter
from fl_geomedian.defences.steps import apply_steps, distinct
from fl_geomedian.median.descent import direct_median
from fl_geomedian.median.embedding import embed
from fl_geomedian.median.estimate import Estimate
from fl_geomedian.passes.interface import Passes
from fl_geomedian.updates.weights import shares

MOST_POINTS = 5000  # the defences hold several n by n matrices, of 200 MB each at this size


@dataclass(frozen=True)
class Senders:
    """Whose each point is, for a filter that remembers."""

    nodes: Sequence[Hashable]
    memory: Memory
    trail: Any = None  # an average of earlier origins, in the form of one point


@dataclass(frozen=True)
class Defended(Estimate):
    """With the points that lost weight to the filter, by index: the share that is left, and why."""

    losses: dict[int, tuple[float, str]] = field(default_factory=dict)


def solve_defended(
    data: Passes, weights: Floats, settings: Settings, senders: Senders | None = None
) -> Defended:
    """`data` may hold more rows than `weights`: the origin, and then the senders' trail."""
    n, threat = len(weights), settings.threat
    if n > MOST_POINTS:
        raise ValueError(
            f"pre-aggregators and the filter take at most {MOST_POINTS} points, not {n}"
        )
    span = embed(data, np.append(weights, np.zeros(data.n - n)), settings.tol)
    mixtures, votes = apply_steps(span, weights, settings.steps, threat)
    positions, (rows, totals) = span.positions(mixtures), distinct(mixtures, votes)
    small = direct_median(data.over(positions[rows]), totals, settings.tol, settings.max_iterations)
    chosen, losses = np.bincount(rows, small.coefficients, len(mixtures)).astype(float), {}
    if settings.spectral_filter:
        voters = data.index[np.flatnonzero(weights)].tolist()
        rank = span.coordinates.shape[1]
        memory = senders.memory if senders else Memory()
        nodes = [senders.nodes[k] for k in voters] if senders else voters
        landmarks = np.pad(span.coordinates[n:], [(0, 0), (0, positions.shape[1] - rank)])
        hostile, past = threat.among(len(voters)), memory.recall(nodes)
        verdict = spectral_filter(np.vstack([positions, landmarks]), votes, chosen, hostile, past)
        memory.store(nodes, verdict.history)
        chosen, kept = verdict.coefficients, verdict.kept.tolist()
        losses = {voters[k]: (left, verdict.reason(k)) for k, left in enumerate(kept) if left < 1}
    coefficients = chosen @ mixtures
    point, distances = span.combine(coefficients)
    own = coefficients[:n] if coefficients[:n].any() else weights  # all clipped to the origin
    return Defended(point, shares(own), distances[:n], small.residual, small.iterations, losses)
