"""The median behind defences, in the same two passes as the plain one."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fl_geomedian.backends.interface import Passes, Route
from fl_geomedian.checks.types import Array, Floats, Mask
from fl_geomedian.defences.filter.spectral import Verdict, spectral_filter
from fl_geomedian.defences.memory import History, Memory
from fl_geomedian.defences.pre_aggregation import apply_steps, distinct
from fl_geomedian.defences.settings import Settings
from fl_geomedian.median.descent import direct_median
from fl_geomedian.median.embedding import embed
from fl_geomedian.median.estimate import Estimate
from fl_geomedian.median.sketched import is_faithful, sketched_span
from fl_geomedian.median.span import Span
from fl_geomedian.model.weights import shares

MOST_POINTS = 5000  # the defences hold several n by n matrices, of 200 MB each at this size
_ROUGH = 1e-5  # a residual that will do for the filter's second median, which the first bounds
FlatLoss = Callable[[list[Array]], float]  # of a point given as flat layers


@dataclass(frozen=True)
class Senders:
    """Whose each point is, and what a run knows of them."""

    nodes: Sequence[Hashable]
    memory: Memory
    trail: Any = None  # an average of earlier origins, in the form of one point
    loss: Callable[[Any], float] | None = None  # of a point, for the filter's appeals
    trusted: Collection[Hashable] = ()


@dataclass(frozen=True)
class Defended(Estimate):
    """With the points that lost weight to the filter, by index: the share that is left, and why."""

    losses: dict[int, tuple[float, str]] = field(default_factory=dict)


def may_sketch(route: Route, settings: Settings) -> bool:
    """Whether the points are too many for a Gram matrix, and a sketch will do for the defences."""
    return route.sketch and settings.spectral_filter and not settings.steps


def solve_defended(
    data: Passes,
    weights: Floats,
    settings: Settings,
    senders: Senders | None = None,
    loss: FlatLoss | None = None,
) -> Defended:
    """`data` may hold more rows than `weights`: the origin, and then the senders' trail."""
    if (n := len(weights)) > MOST_POINTS:
        raise ValueError(f"the defences take at most {MOST_POINTS} points, not {n}")
    votes = np.append(weights, np.zeros(data.n - n))
    senders = senders or Senders(range(data.index.max() + 1), Memory())
    voters = data.index[np.flatnonzero(weights)].tolist()
    nodes = [senders.nodes[k] for k in voters]
    past = senders.memory.recall(nodes) if settings.spectral_filter else None
    trusted = np.array([node in senders.trusted for node in nodes], bool)
    try_sketch = may_sketch(data.route(settings.tol), settings) and not loss  # or it is asked twice
    for sketched in [True, False] if try_sketch else [False]:
        span = sketched_span(data, votes) if sketched else embed(data, votes, settings.tol)
        coefficients, median, verdict = _in_span(span, weights, settings, past, trusted, loss)
        point, distances = span.combine(coefficients)
        if not sketched or is_faithful(span, coefficients, distances, weights):
            break
    losses = {}
    if verdict:
        senders.memory.store(nodes, verdict.history)
        kept = enumerate(verdict.kept.tolist())
        losses = {voters[k]: (left, verdict.reason(k)) for k, left in kept if left < 1}
    own = coefficients[:n].clip(0)  # the rest of the result comes from the origin and the trail
    own = own if own.any() else weights
    return Defended(point, shares(own), distances[:n], median.residual, median.iterations, losses)


def _in_span(
    span: Span,
    weights: Floats,
    settings: Settings,
    past: History | None,
    trusted: Mask,
    loss: FlatLoss | None,
) -> tuple[Floats, Estimate, Verdict | None]:
    """The result as coefficients of the span's points, the median that anchors it, and why."""
    threat, n = settings.threat, len(weights)
    mixtures, votes = apply_steps(span, weights, settings.steps, threat)
    positions = span.positions(mixtures) if settings.steps else span.coordinates[:n][weights > 0]
    rows, totals = distinct(mixtures if settings.steps else positions, votes)
    small = span.frame.data.over(positions[rows])
    median = direct_median(small, totals, settings.tol, settings.max_iterations)
    chosen = np.bincount(rows, median.coefficients, len(mixtures)).astype(float)
    if past is None:
        return chosen @ mixtures, median, None

    def median_under(others: Floats) -> Floats:
        found = direct_median(small.over(positions), shares(others), _ROUGH, 50)
        return found.coefficients

    landmarks = span.coordinates[n:]
    landmarks = np.pad(landmarks, [(0, 0), (0, positions.shape[1] - landmarks.shape[1])])
    mixtures = np.vstack([mixtures, np.eye(len(landmarks), len(span.coordinates), n)])
    verdict = spectral_filter(
        np.vstack([positions, landmarks]),
        votes,
        chosen,
        past,
        hostile=threat.among(len(votes)) if threat.hostile else None,
        trusted=trusted,
        loss=loss and (lambda coefficients: loss(span.combine(coefficients @ mixtures)[0])),
        median_under=median_under,
    )
    return verdict.coefficients @ mixtures, median, verdict
