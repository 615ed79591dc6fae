"""What `geometric_median` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Floats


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
    kept
        The share of its weight that each point kept: below one if the filter took some.
    reasons
        By index, why the filter did.
    cut
        With `lora`, the distance from the median of the products to the adapter in `median`,
        which has a lower rank. The other fields speak of the median before that truncation.
    """

    median: Any
    coefficients: Floats
    distances: Floats
    residual: float
    converged: bool
    iterations: int
    excluded: tuple[int, ...]
    kept: Floats = field(default_factory=lambda: np.ones(0))
    reasons: Mapping[int, str] = field(default_factory=dict)
    cut: float = 0.0
