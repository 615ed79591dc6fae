"""Embed: coordinates for the points in the fewer of n and d dimensions."""

import numpy as np

from fl_geomedian.backends.interface import Passes, Path, Route
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import survey_frame
from fl_geomedian.median.anchored import anchored_span
from fl_geomedian.median.descent import descend
from fl_geomedian.median.span import GramSpan, Span
from fl_geomedian.median.tree import tree_span


def find_span(data: Passes, weights: Floats, route: Route) -> GramSpan:
    """Coordinates from a Gram matrix."""
    if Path.TREE in route.paths:
        span = tree_span(data, weights, route.resolution)
        if span is not None and not span.nearly_flat(weights):
            return span
    return anchored_span(data, weights, coarse=route.coarse)


def embed(data: Passes, weights: Floats, tol: float = 0, *, full: bool = False) -> Span:
    """Coordinates for data of any shape, fine enough for a residual of `tol`.

    With `full`, keep the data's own axes however many they are. Raises `NonFiniteRows`.
    """
    route = data.route(tol, embedding=True)
    if Path.ANCHORED in route.paths and not full:
        return find_span(data, weights, route)
    anchor = descend(data, weights, 1e-2, 30)[0].frame.anchor  # one among the majority
    frame = survey_frame(data, weights, anchor)[0]
    rows = frame.rows() / frame.closeness[:, None]
    return Span(frame, rows, float(np.finfo(np.float64).eps) ** 2, own_axes=True)
