"""Aggregate entries that stay out of the distance, such as counters, one column at a time."""

import numpy as np

from fl_geomedian.updates.layer import Layer
from fl_geomedian.updates.types import Array, Floats, Indices
from fl_geomedian.updates.vectors import Vectors
from fl_geomedian.updates.weights import coordinate_median


def column_medians(layer: Layer, rows: Indices, weights: Floats) -> Array:
    """Each value lies between the least and the greatest that an honest majority holds."""
    vectors = Vectors([layer], rows)
    point = vectors.blank()
    for tile in vectors.tiles():
        if layer.dtype.kind == "f":
            vectors.store(point, tile, coordinate_median(vectors.read(tile), weights))
        else:  # never through floats, which would round a large integer
            block = layer.read(rows, tile.start, tile.stop, layer.dtype)
            point[0][tile.columns] = coordinate_median(block, weights)
    return np.asarray(point[0])
