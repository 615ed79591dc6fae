"""Aggregate the entries that are not part of the distance, such as counters, value by value."""

from collections.abc import Hashable

import numpy as np

from fl_geomedian.backends.choice import open_passes
from fl_geomedian.checks.types import Array, Floats, Indices
from fl_geomedian.model.masks import median_with_infinity
from fl_geomedian.model.points import Points
from fl_geomedian.model.weights import shares


def unmeasured_medians(points: Points, rows: Indices, weights: Floats) -> dict[Hashable, Array]:
    """By key. Each value lies between the least and the greatest that an honest majority holds."""
    weights = shares(weights[rows])
    medians = {}
    for entry in points.entries:
        if entry.is_mask:
            medians[entry.key] = median_with_infinity([entry.row(k) for k in rows], weights)
        elif not entry.measured:
            passes = open_passes(points.vectors([entry]).take(rows))
            medians[entry.key] = passes.column_medians(weights)
    return medians


def unmeasured_means(points: Points, rows: Indices, coefficients: Floats) -> dict[Hashable, Array]:
    """The same for a rule that is not robust. Integers and masks keep their medians."""
    means = {}
    for entry in points.entries:
        if not (entry.measured or entry.is_mask) and entry.layer.dtype.kind == "f":
            total = np.zeros(entry.layer.size)
            for row, coefficient in zip(rows, coefficients, strict=True):
                total += coefficient * entry.row(row)
            means[entry.key] = total.astype(entry.layer.dtype)
    return means
