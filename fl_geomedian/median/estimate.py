"""The result type that all of the solver's paths share."""

from dataclasses import dataclass

from fl_geomedian.checks.types import Array, Floats


@dataclass(frozen=True)
class Estimate:
    """An approximate median, with the residual that certifies it.

    Attributes
    ----------
    point
        The median, as one flat array for each layer.
    coefficients
        The convex combination of the points that gives the median.
    distances
        The distance from the median to each point.
    residual
        The norm of the smallest subgradient, which is zero at the exact median.
    iterations
        The number of steps taken.
    """

    point: list[Array]
    coefficients: Floats
    distances: Floats
    residual: float
    iterations: int
