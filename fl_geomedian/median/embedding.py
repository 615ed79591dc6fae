"""Coordinates for points in the fewer of n and d dimensions, for work that needs them all."""

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import suits_kernels, survey_frame
from fl_geomedian.median.anchored import anchored_span
from fl_geomedian.median.descent import descend
from fl_geomedian.median.span import GramSpan, Span
from fl_geomedian.median.tree import tree_span
from fl_geomedian.updates.vectors import Vectors


def find_span(vectors: Vectors, weights: Floats, *, single: bool) -> GramSpan:
    """Coordinates from a Gram matrix. With `single`, float32 holds the data and the goal."""
    if single and suits_kernels(vectors):
        span = tree_span(vectors, weights)
        if span is not None and not span.nearly_flat(weights):
            return span
        single = False
    return anchored_span(vectors, weights, single=single)


def embed(vectors: Vectors, weights: Floats, *, single: bool = False, full: bool = False) -> Span:
    """With `full`, keep the data's own axes however many they are. Raises `NonFiniteRows`."""
    if vectors.d > (1 if vectors.on_device else 2) * vectors.n and not full:
        return find_span(vectors, weights, single=single)
    anchor = descend(vectors, weights, 1e-2, 30)[0].frame.anchor  # one among the majority
    frame = survey_frame(vectors, weights, anchor)[0]
    rows = frame.rows() / frame.closeness[:, None]
    return Span(frame, rows, float(np.finfo(np.float64).eps) ** 2, own_axes=True)
