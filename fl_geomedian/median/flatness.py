"""Estimate how flat the objective is. Where it is flat, a small residual allows a large error."""

import numpy as np

from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import draw_rows, survey_frame

_ROWS = 12  # More rows would steady the estimate, but take longer to read.


def curvature(data: Passes, weights: Floats, distances: Floats) -> float:
    """Estimate how much the residual grows over one spread, towards a typical point.

    The result is near one unless the points nearly lie on a line. Only a few rows are read.
    """
    rows = draw_rows(weights * (distances > 0), distances, _ROWS)
    typical = int(np.argsort(distances[rows])[_ROWS // 2])
    frame, norms = survey_frame(data.take(rows), np.full(_ROWS, 1 / _ROWS), typical)
    # Each row forms a triangle with the solution and the typical point. Lengths are in units of the
    # distance between those two.
    sides, opposite = np.array([distances[rows], frame.lengths(norms)]) / distances[rows[typical]]
    cosines = (1 + (sides - opposite) * (sides + opposite)) / (2 * sides)
    squared_sines = 1 - np.minimum(cosines**2, 1)
    return float(np.mean(np.nan_to_num(squared_sines / np.maximum(sides, 1))))
