"""Coordinates for points in the fewer of n and d dimensions, for work that needs them all."""

import numpy as np

from fl_geomedian.median.descent import descend
from fl_geomedian.median.span import Span, find_span
from fl_geomedian.updates.types import Floats
from fl_geomedian.updates.vectors import Vectors


def embed(vectors: Vectors, weights: Floats, *, single: bool = False, full: bool = False) -> Span:
    """With `full`, keep the data's own axes however many they are. Raises `NonFiniteRows`."""
    if vectors.d > (1 if vectors.on_device else 2) * vectors.n and not full:
        return find_span(vectors, weights, single=single)
    frame = descend(vectors, weights, 1e-2, 30)[0].frame  # for an anchor among the majority
    rows = frame.rows() / frame.closeness[:, None]
    return Span(frame, rows, float(np.finfo(np.float64).eps) ** 2, own_axes=True)
