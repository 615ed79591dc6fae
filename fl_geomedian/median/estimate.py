"""What every way of solving returns."""

from dataclasses import dataclass

from fl_geomedian.checks.types import Array, Floats


@dataclass(frozen=True)
class Estimate:
    """A point, and how near to the median it has proved to be."""

    point: list[Array]
    coefficients: Floats
    distances: Floats
    residual: float
    iterations: int
