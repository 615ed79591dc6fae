"""The pre-aggregators by name, and their composition. Each replaces the points by averages of them.

A step gets the current points' coordinates followed by the origin's, and their weights. It returns
a row of coefficients over those for each new point, and the new weights.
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
    """The distinct new points, each as coefficients of the span's points, and their weights.

    The span may hold one more point than `weights`: the origin, which clipping needs.
    """
    voters = np.flatnonzero(weights)
    mixtures, votes = np.eye(len(span.coordinates))[[*voters, -1]], weights[voters]
    for step in steps:
        matrix, votes = STEPS[step](span.positions(mixtures), votes, threat)
        mixtures = np.vstack([matrix @ mixtures, mixtures[-1]])
    # Mixing often gives several points the same coefficients. They must coincide exactly.
    first: dict[bytes, int] = {}
    copies = [first.setdefault(row.tobytes(), k) for k, row in enumerate(mixtures[:-1])]
    distinct = list(first.values())
    return mixtures[distinct], np.bincount(copies, votes)[distinct].astype(np.float64)
