"""What every way of solving returns."""

from dataclasses import dataclass

from fl_geomedian.checks.types import Array, Floats


@dataclass(frozen=True)
class Solution:
    """A median of some vectors."""

    point: list[Array]
    coefficients: Floats
    distances: Floats
    residual: float
    iterations: int
