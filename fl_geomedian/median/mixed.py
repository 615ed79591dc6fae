"""The median of pre-aggregated points, in the same two passes as the plain one."""

from collections.abc import Sequence

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.median.descent import descend
from fl_geomedian.median.embedding import embed
from fl_geomedian.median.pre import STEPS, Threat
from fl_geomedian.median.solution import Solution
from fl_geomedian.median.solve import single_precision_suffices
from fl_geomedian.median.span import Span
from fl_geomedian.updates.vectors import Vectors
from fl_geomedian.updates.weights import shares

MOST_POINTS = 5000  # the steps hold several n by n matrices


def solve_mixed(
    vectors: Vectors,
    weights: Floats,
    steps: Sequence[str],
    threat: Threat,
    tol: float,
    max_iterations: int,
) -> Solution:
    """`vectors` may hold one more row than `weights`: the origin, which clipping needs."""
    n = len(weights)
    if n > MOST_POINTS:
        raise ValueError(f"pre-aggregators take at most {MOST_POINTS} points, not {n}")
    votes = np.append(weights, np.zeros(vectors.n - n))
    span = embed(vectors, votes, single=single_precision_suffices(vectors, tol))
    voters = np.flatnonzero(weights)
    recipes, votes = np.eye(vectors.n)[[*voters, -1]], weights[voters]
    for step in steps:
        matrix, votes = STEPS[step](_positions(span, recipes), votes, threat)
        recipes = np.vstack([matrix @ recipes, recipes[-1]])
    # Mixing often gives several points the same recipe. They must coincide exactly.
    first: dict[bytes, int] = {}
    copies = [first.setdefault(recipe.tobytes(), k) for k, recipe in enumerate(recipes[:-1])]
    distinct = list(first.values())
    recipes, votes = recipes[distinct], np.bincount(copies, votes)[distinct].astype(np.float64)
    at, iterations = descend(Vectors.of(_positions(span, recipes)), votes, tol, max_iterations)
    coefficients = at.coefficients(votes) @ recipes
    point, norms = span.frame.form(span.factors(coefficients))
    own = coefficients[:n] if coefficients[:n].any() else weights  # all clipped to the origin
    return Solution(point, shares(own), span.frame.lengths(norms)[:n], at.residual, iterations)


def _positions(span: Span, recipes: Floats) -> Floats:
    """Coordinates of combinations of the points.

    Far points can cancel in a combination, and what is left of them is then rounding error, which
    may be anything up to a known size. Such a combination is put that far off, on an axis of its
    own, so that its share in the median is too small for the error to matter.
    """
    positions = recipes @ span.coordinates
    doubt = recipes @ span.blur()
    cancelled = (np.linalg.norm(positions, axis=1) < 10 * doubt) & (doubt > 1)
    axes = np.zeros((len(recipes), cancelled.sum()))
    axes[cancelled, np.arange(cancelled.sum())] = doubt[cancelled]
    return np.hstack([positions, axes])
