"""Choose a way of solving by the data's shape, and certify what a span gives."""

from dataclasses import replace

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import LARGE, SINGLE_TOL, suits_kernels
from fl_geomedian.median.descent import ROUNDING, descend
from fl_geomedian.median.embedding import find_span
from fl_geomedian.median.flatness import curvature
from fl_geomedian.median.position import Position, nearest
from fl_geomedian.median.solution import Solution
from fl_geomedian.median.span import OFF_CENTRE, GramSpan
from fl_geomedian.median.subspace import by_subspaces
from fl_geomedian.updates.vectors import Vectors

_CORRECTIONS = 3
_FEW = 200  # points
_LONG = 8192  # from this length on, a pass costs more than a search in a subspace


def prefers_span(vectors: Vectors) -> bool:
    """Whether a Gram matrix beats direct passes, in time or, for long vectors, in memory."""
    n, d = vectors.n, vectors.d
    if vectors.on_device:  # direct passes would bring the data to the host
        return d > n
    return d > max(2 * n, 64) and n <= (512 if d > 500_000 else _FEW)


def prefers_subspaces(vectors: Vectors) -> bool:
    """Whether float32 points are too many for a Gram matrix, and long enough to search so."""
    return vectors.n > _FEW and vectors.d >= _LONG


def single_precision_suffices(vectors: Vectors, tol: float) -> bool:
    """Whether the paths for large float32 data apply. They reach an ordinary `tol` only."""
    return vectors.single_precision and tol >= SINGLE_TOL and vectors.n * vectors.d >= LARGE


def solve(vectors: Vectors, weights: Floats, tol: float, max_iterations: int) -> Solution:
    """The median under weights that sum to one. Raises `NonFiniteRows`."""
    found = _to_residual(vectors, weights, tol, max_iterations)
    if vectors.n <= _FEW or not ROUNDING < found.residual <= tol:
        return found
    # Paths for many points stop at `tol`. On a flat objective that is far from the minimum.
    flat = curvature(vectors, weights, found.distances)
    if found.residual <= 5 * flat * tol:
        return found
    finer = _to_residual(vectors, weights, max(0.1 * flat * tol, ROUNDING), max_iterations)
    return min(found, finer, key=lambda candidate: candidate.residual)


def _to_residual(vectors: Vectors, weights: Floats, tol: float, max_iterations: int) -> Solution:
    quick = single_precision_suffices(vectors, tol) and suits_kernels(vectors)
    if quick and prefers_subspaces(vectors):
        found = by_subspaces(vectors, weights, tol, max_iterations)
        if found is not None:
            return found
    if not prefers_span(vectors):
        return _by_direct_passes(vectors, weights, tol, max_iterations)
    solution = _by_span(vectors, weights, tol, max_iterations)
    if solution.residual <= tol or solution.iterations >= max_iterations or vectors.on_device:
        return solution
    anchor = int(np.argmin(np.where(weights > 0, solution.distances, np.inf)))
    direct = _by_direct_passes(vectors, weights, tol, max_iterations, anchor)
    return min(solution, direct, key=lambda candidate: candidate.residual)


def _by_direct_passes(
    vectors: Vectors, weights: Floats, tol: float, max_iterations: int, anchor: int | None = None
) -> Solution:
    at, iterations = descend(vectors, weights, tol, max_iterations, anchor)
    point, distances = at.frame.point_at(at.offset), at.frame.lengths(at.norms)
    return Solution(point, at.coefficients(weights), distances, at.residual, iterations)


def _by_span(vectors: Vectors, weights: Floats, tol: float, max_iterations: int) -> Solution:
    span = find_span(vectors, weights, single=single_precision_suffices(vectors, tol))
    at, iterations = descend(Vectors.of(span.coordinates), weights, tol, max_iterations)
    closest = nearest(at, weights)
    if at.distances[span.frame.anchor] > OFF_CENTRE * at.distances[closest]:
        # The median is on or beside a point. Only from that point is their gap resolved.
        span = span.seen_from(closest, weights)
        at, iterations = descend(Vectors.of(span.coordinates), weights, tol, max_iterations)
    # One correction gains many digits, so the first comes readily.
    goal = tol / 8 if at.residual <= tol / 8 else tol
    solution, correction = _certified(span, weights, at.coefficients(weights), at, goal, tol)
    for _ in range(_CORRECTIONS):
        if solution.residual <= goal or at.residual > tol:
            break
        # Rounding in the Gram matrix was too coarse. Reweight by the distances just measured.
        del solution
        corrected, goal = weights * correction / (weights @ correction), tol
        at, iterations = descend(Vectors.of(span.coordinates), corrected, tol, max_iterations)
        solution, correction = _certified(span, weights, at.coefficients(corrected), at, goal, tol)
    return replace(solution, iterations=iterations)


def _certified(
    span: GramSpan, weights: Floats, coefficients: Floats, at: Position, goal: float, tol: float
) -> tuple[Solution, Floats]:
    """Form the combination and take its residual from distances measured in the same pass.

    Also return the ratio of each distance in the span to the measured one.
    """
    frame = span.frame
    point, norms = frame.form(span.factors(coefficients))
    here, distances = span.coincident(norms, weights), norms / frame.closeness
    pulls = np.where(here, 0, weights / distances)
    gradient = pulls.sum() * coefficients - pulls  # as a combination of the points
    slope = guess = float(np.linalg.norm(gradient @ span.coordinates))
    excess = guess - weights[here].sum()
    if (excess <= goal or here.any()) and abs(excess - tol) < abs(gradient) @ span.blur():
        # The Gram matrix's rounding could decide whether `tol` is met.
        slope = float(frame.form(span.factors(gradient))[1][frame.anchor])
    residual = max(float(slope - weights[here].sum()), 0.0)
    solution = Solution(point, coefficients, frame.lengths(norms), residual, 0)
    ratios = at.frame.lengths(at.norms) / distances
    return solution, np.where(here, guess / slope if slope else 1, np.where(ratios, ratios, 1))
