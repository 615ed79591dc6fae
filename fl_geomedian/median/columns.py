"""Aggregate entries that stay out of the distance, such as counters, one column at a time."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array, Floats, Indices
from fl_geomedian.updates.layer import Layer
from fl_geomedian.updates.points import Points
from fl_geomedian.updates.vectors import Vectors
from fl_geomedian.updates.weights import coordinate_median, shares


def unmeasured_medians(points: Points, rows: Indices, weights: Floats) -> dict[Hashable, Array]:
    """By key. Each value lies between the least and the greatest that an honest majority holds."""
    votes = shares(weights[rows])
    return {e.key: _column_medians(e.layer, rows, votes) for e in points.entries if not e.measured}


def _column_medians(layer: Layer, rows: Indices, weights: Floats) -> Any:
    if layer.on_device:
        from fl_geomedian.updates.device import column_medians

        return column_medians(layer, rows, weights)
    vectors = Vectors([layer], rows)
    point = vectors.blank()
    for tile in vectors.tiles():
        if layer.dtype.kind == "f":
            vectors.store(point, tile, coordinate_median(vectors.read(tile), weights))
        else:  # never through floats, which would round a large integer
            block = layer.read(rows, tile.start, tile.stop, layer.dtype)
            point[0][tile.columns] = coordinate_median(block, weights)
    return np.asarray(point[0])
