"""The pre-aggregators by name, and their composition. Each replaces the points by averages of them.

A step gets the current points' coordinates followed by the global model's, and their weights. It
returns a row of coefficients over those for each new point, and the new weights.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.bucketing import bucketing
from fl_geomedian.defences.clipping import adaptive_clipping
from fl_geomedian.defences.mixing import nearest_neighbour_mixing
from fl_geomedian.defences.threat import Threat
from fl_geomedian.median.span import Span

STEPS: dict[str, Callable[[Floats, Floats, Threat], tuple[Floats, Floats]]] = {
    "nnm": nearest_neighbour_mixing,
    "arc": adaptive_clipping,
    "bucketing": bucketing,
}
RECOMMENDED = ("arc", "nnm")


def apply_steps(
    span: Span, weights: Floats, steps: Sequence[str], threat: Threat
) -> tuple[Floats, Floats]:
    """Return the new points, each as coefficients of the span's points, and their weights.

    The span may hold more points than `weights`. The first extra one is the global model.
    """
    active = np.flatnonzero(weights)
    # Without a global model the last point fills its place. Only clipping would use it.
    origin = min(len(weights), len(span.coordinates) - 1)
    mixtures = np.eye(len(span.coordinates))[[*active, origin]]
    weights = weights[active]
    for step in steps:
        matrix, weights = STEPS[step](span.positions(mixtures), weights, threat)
        mixtures = np.vstack([matrix @ mixtures, mixtures[-1]])
    return mixtures[:-1], weights


def distinct(mixtures: Floats, weights: Floats) -> tuple[list[int], Floats]:
    """Merge identical mixtures. Return the first index of each group, and its total weight."""
    first: dict[bytes, int] = {}
    copies = [first.setdefault(row.tobytes(), k) for k, row in enumerate(mixtures)]
    rows = list(first.values())
    return rows, np.bincount(copies, weights)[rows].astype(np.float64)
