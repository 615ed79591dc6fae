"""How flat the objective is at a solution, which says how far off a small residual can leave it."""

import numpy as np

from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import draw_rows, survey_frame

_ROWS = 12  # more would steady the estimate, at the cost of reading them


def curvature(data: Passes, weights: Floats, distances: Floats) -> float:
    """About how much the residual grows over one spread, on the way to a typical point.

    It is near one unless the points nearly lie on a line. The estimate reads a few rows.
    """
    rows = draw_rows(weights * (distances > 0), distances, _ROWS)
    typical = int(np.argsort(distances[rows])[_ROWS // 2])
    frame, norms = survey_frame(data.take(rows), np.full(_ROWS, 1 / _ROWS), typical)
    # Each row's triangle with the solution and the typical point, in the latter's distance.
    sides, opposite = np.array([distances[rows], frame.lengths(norms)]) / distances[rows[typical]]
    cosines = (1 + (sides - opposite) * (sides + opposite)) / (2 * sides)
    return float(np.mean(np.nan_to_num((1 - np.minimum(cosines**2, 1)) / np.maximum(sides, 1))))
