"""Combine and certify: form a median from its coefficients, and take its residual on the data."""

from dataclasses import replace

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.median.estimate import Estimate
from fl_geomedian.median.span import GramSpan


def combine_and_certify(
    span: GramSpan, weights: Floats, small: Estimate, goal: float, tol: float
) -> tuple[Estimate, Floats]:
    """The point that `small`, a median in the span, stands for. One pass forms and measures it.

    Also return the ratio of each distance in the span to the measured one.
    """
    frame, coefficients = span.frame, small.coefficients
    point, norms = frame.form(span.factors(coefficients))
    here, distances = span.coincident(norms, weights), norms / frame.closeness
    pulls = np.where(here, 0, weights / distances)
    gradient = pulls.sum() * coefficients - pulls  # as a combination of the points
    slope = guess = float(np.linalg.norm(gradient @ span.coordinates))
    excess = guess - weights[here].sum()
    if (excess <= goal or here.any()) and abs(excess - tol) < abs(gradient) @ span.error_bounds():
        # The Gram matrix's rounding could decide whether `tol` is met.
        slope = float(frame.form(span.factors(gradient))[1][frame.anchor])
    residual = max(float(slope - weights[here].sum()), 0.0)
    found = replace(small, point=point, distances=frame.lengths(norms), residual=residual)
    ratios = small.distances / distances
    return found, np.where(here, guess / slope if slope else 1, np.where(ratios, ratios, 1))
