"""Aggregate entries that stay out of the distance, such as counters, one column at a time."""

from collections.abc import Hashable

from fl_geomedian.backends.choice import open_passes
from fl_geomedian.checks.types import Array, Floats, Indices
from fl_geomedian.model.points import Points
from fl_geomedian.model.weights import shares


def unmeasured_medians(points: Points, rows: Indices, weights: Floats) -> dict[Hashable, Array]:
    """By key. Each value lies between the least and the greatest that an honest majority holds."""
    votes = shares(weights[rows])
    return {
        entry.key: open_passes(points.vectors([entry]).take(rows)).column_medians(votes)
        for entry in points.entries
        if not entry.measured
    }
