"""Give the points coordinates in n or d dimensions, whichever is fewer."""

import numpy as np

from fl_geomedian.backends.interface import Passes, Path, Route
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import survey_frame
from fl_geomedian.median.anchored import anchored_span
from fl_geomedian.median.descent import descend
from fl_geomedian.median.span import GramSpan, Span
from fl_geomedian.median.tree import tree_span


def find_span(data: Passes, weights: Floats, route: Route) -> GramSpan:
    """Compute coordinates from a Gram matrix: by the tree path if possible, else the anchored."""
    if Path.TREE in route.paths:
        span = tree_span(data, weights, route.resolution)
        if span is not None and not span.nearly_flat(weights):
            return span
    return anchored_span(data, weights, coarse=route.coarse)


def embed(data: Passes, weights: Floats, tol: float = 0, *, full: bool = False) -> Span:
    """Compute coordinates that keep the distances between the points, for data of any shape.

    Parameters
    ----------
    data, weights
        The points, and their weights, which sum to one.
    tol
        The coordinates are precise enough for a median with this residual.
    full
        Whether to keep the data's own axes, however many they are.

    Returns
    -------
    The span. If a point holds NaN or infinity, `NonFiniteRows` is raised instead.

    Examples
    --------
    >>> from fl_geomedian.backends.choice import open_passes
    >>> from fl_geomedian.backends.threads import numerics
    >>> from fl_geomedian.model.vectors import Vectors
    >>> with numerics():
    ...     embed(open_passes(Vectors.of(np.eye(3, 1000))), np.full(3, 1 / 3)).coordinates.shape
    (3, 2)
    """
    route = data.route(tol, embedding=True)
    if Path.ANCHORED in route.paths and not full:
        return find_span(data, weights, route)
    # A rough descent is enough to find an anchor among the majority.
    position, _ = descend(data, weights, 1e-2, 30)
    anchor = position.frame.anchor
    frame = survey_frame(data, weights, anchor)[0]
    rows = frame.rows() / frame.closeness[:, None]
    return Span(frame, rows, float(np.finfo(np.float64).eps) ** 2, own_axes=True)
