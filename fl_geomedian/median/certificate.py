"""Form a median from its coefficients, and measure its residual on the original data."""

from dataclasses import replace

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.median.estimate import Estimate
from fl_geomedian.median.span import GramSpan


def combine_and_certify(
    span: GramSpan, weights: Floats, small: Estimate, goal: float, tol: float
) -> tuple[Estimate, Floats]:
    """Form the point that a median in the span stands for, and measure it in the same pass.

    Parameters
    ----------
    span, weights
        The points' coordinates, and their weights, which sum to one.
    small
        The median of those coordinates.
    goal, tol
        The residual at which the caller stops correcting, and the residual that it must reach.

    Returns
    -------
    The estimate, and for each point its distance in the span divided by the measured distance.
    """
    frame, coefficients = span.frame, small.coefficients
    point, norms = frame.form(span.factors(coefficients))
    coincident, distances = span.coincident(norms, weights), norms / frame.closeness
    weiszfeld_weights = np.where(coincident, 0, weights / distances)
    # The gradient is written as a combination of the points.
    gradient = weiszfeld_weights.sum() * coefficients - weiszfeld_weights
    slope = span_slope = float(np.linalg.norm(gradient @ span.coordinates))
    excess = span_slope - weights[coincident].sum()
    error_bound = abs(gradient) @ span.error_bounds()
    if (excess <= goal or coincident.any()) and abs(excess - tol) < error_bound:
        # The Gram matrix's rounding could decide whether `tol` is met.
        slope = float(frame.form(span.factors(gradient))[1][frame.anchor])
    residual = max(float(slope - weights[coincident].sum()), 0.0)
    estimate = replace(small, point=point, distances=frame.lengths(norms), residual=residual)
    ratios = small.distances / distances
    ratios = np.where(ratios, ratios, 1)
    slope_ratio = span_slope / slope if slope else 1
    return estimate, np.where(coincident, slope_ratio, ratios)
