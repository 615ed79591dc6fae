"""The public face of the central solver."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from fl_geomedian.median.anchor import on_finite_rows
from fl_geomedian.median.columns import unmeasured_medians
from fl_geomedian.median.settings import Settings
from fl_geomedian.median.solve import Solution, solve
from fl_geomedian.updates.points import Points, read_points
from fl_geomedian.updates.threads import numerics
from fl_geomedian.updates.types import Floats
from fl_geomedian.updates.vectors import Vectors, left_out
from fl_geomedian.updates.weights import read_weights, shares


@dataclass(frozen=True, eq=False)
class MedianResult:
    """A geometric median and its certificate.

    Attributes
    ----------
    median
        In the kind, shapes and dtypes of one point; float64 for plain integer input.
    coefficients
        Each point's share in the median: at least zero, with sum one.
    distances
        Each point's distance from the median; infinite for an excluded point.
    residual
        The norm of the smallest subgradient over the total weight, before the median is
        rounded to its dtype. Zero at the exact median.
    converged
        Whether the residual is at most `tol`.
    iterations
        Steps that the solver took.
    excluded
        Indices of the points that were left out for holding NaN or infinity.
    """

    median: Any
    coefficients: Floats
    distances: Floats
    residual: float
    converged: bool
    iterations: int
    excluded: tuple[int, ...]


def geometric_median(
    points: Any, weights: Any = None, *, tol: float = 1e-6, max_iterations: int = 300
) -> MedianResult:
    """Find the x that minimises the sum of w_i * ||x - b_i||.

    If honest points lie within r of z and the others hold a share a of the weight, a result with
    residual p lies within r (1 - a) / sqrt((1 - a)^2 - (a + p)^2) of z, while 2a + p < 1.

    Parameters
    ----------
    points
        The b_i: an (n, d) array or tensor, or a sequence of arrays, tensors, lists of layers or
        state dicts. They are never changed. A model's integer and boolean entries stay out of
        the distance and get their coordinate-wise median.
    weights
        The w_i, finite and not negative. Equal by default.
    tol
        The residual to reach.
    max_iterations
        If `tol` is not reached by then, the best point comes back with a warning.
    """
    settings = Settings(tol=tol, max_iterations=max_iterations)
    read = read_points(points)
    result = find_median(read, read_weights(weights, read.n), settings)
    warn_of_excluded(result.excluded, "left out")
    if not result.converged:
        warnings.warn(
            f"the geometric median stopped at residual {result.residual:.3g}, above tol={tol:g}, "
            f"after {result.iterations} iterations; raise max_iterations or tol",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def warn_of_excluded(excluded: tuple[int, ...], fate: str) -> None:
    """Tell the caller's caller which points hold NaN or infinity."""
    if excluded:
        names = ", ".join(map(str, excluded[:10])) + (", ..." if len(excluded) > 10 else "")
        message = f"{len(excluded)} non-finite point(s) {fate}: {names}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)


def find_median(points: Points, weights: Floats, settings: Settings) -> MedianResult:
    """`geometric_median` on checked arguments, without its warnings."""
    measured = points.measured

    def work(vectors: Vectors) -> Solution:
        return solve(vectors, shares(weights[vectors.index]), settings.tol, settings.max_iterations)

    with numerics():
        solution, rows = on_finite_rows(work, points.vectors(measured))
        flats = {entry.key: flat for entry, flat in zip(measured, solution.point, strict=True)}
        flats |= unmeasured_medians(points, rows, weights)
    coefficients, distances = np.zeros(points.n), np.full(points.n, np.inf)
    coefficients[rows], distances[rows] = solution.coefficients, solution.distances
    return MedianResult(
        median=points.restore(flats),
        coefficients=coefficients,
        distances=distances,
        residual=solution.residual,
        converged=solution.residual <= settings.tol,
        iterations=solution.iterations,
        excluded=left_out(points.n, rows),
    )
