"""Solve for a model's measured entries: together, or one at a time."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np

from fl_geomedian.aggregate.columns import unmeasured_medians
from fl_geomedian.backends.choice import open_passes
from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats, Indices
from fl_geomedian.defences.rule import FlatLoss, Senders, solve_defended
from fl_geomedian.defences.settings import Settings
from fl_geomedian.median.estimate import Estimate
from fl_geomedian.median.finite import on_finite_rows
from fl_geomedian.median.solve import solve
from fl_geomedian.model.points import Entry, Points
from fl_geomedian.model.weights import shares


def solve_entries(
    points: Points, weights: Floats, settings: Settings, origin: Any, senders: Senders | None
) -> tuple[Estimate, Indices]:
    """The median of the finite points, and which those are."""

    def together(entries: Sequence[Entry], rows: Indices) -> tuple[Estimate, Indices]:
        landmarks = [origin] if settings.uses_origin else []
        landmarks += [senders.trail] if senders and senders.trail is not None else []
        vectors = points.vectors_and(entries, landmarks, "origin")
        vectors = vectors.take(np.append(rows, np.arange(points.n, vectors.n)))
        found, rows = on_finite_rows(work, open_passes(vectors))
        return found, rows[rows < points.n]

    def work(data: Passes) -> Estimate:
        present = weights[data.index[data.index < points.n]]
        votes = shares(present)
        if settings.defended:
            whole = senders.loss if senders else None
            loss = whole and _on_layers(whole, points, weights, data)
            return solve_defended(data, votes, settings, senders, loss)
        return solve(data, votes, settings.tol, settings.max_iterations)

    entries = points.measured
    if not settings.per_layer or not any(entry.layer.size for entry in entries):
        return together(entries, points.candidates())
    rows = np.flatnonzero(points.vectors(points.entries).finite())
    parts = [together([entry], rows)[0] for entry in entries]
    sizes = [entry.layer.size for entry in entries]
    return Estimate(
        point=[part.point[0] for part in parts],
        coefficients=np.average([part.coefficients for part in parts], axis=0, weights=sizes),
        distances=np.hypot.reduce([part.distances for part in parts]),
        residual=max(part.residual for part in parts),
        iterations=max(part.iterations for part in parts),
    ), rows


def _on_layers(
    loss: Callable[[Any], float], points: Points, weights: Floats, data: Passes
) -> FlatLoss:
    """A loss of whole points, as a function of the measured entries."""
    others = cache(lambda: unmeasured_medians(points, data.index[data.index < points.n], weights))
    keys = [entry.key for entry in points.measured]
    return lambda flats: loss(points.restore(dict(zip(keys, flats, strict=True)) | others()))
