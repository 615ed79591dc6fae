"""Build a rough span for very many long vectors, in one pass and without a Gram matrix.

Its distances are off by about 4%. That is too much for a median, but good enough for the filter.
"""

import numpy as np

from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import central_row, scaled_frame
from fl_geomedian.median.finite import NonFiniteRows
from fl_geomedian.median.span import Span
from fl_geomedian.model.weights import majority_radius

# A measured distance may exceed the sketch's by this factor. Chance alone gives less than 1.25.
_STRETCH = 1.5


def sketched_span(data: Passes, weights: Floats) -> Span:
    """Build a span from a count sketch. Raises `NonFiniteRows` for NaN or infinity."""
    sketch = data.fast.count_sketch(data.sample(width=8).tobytes())
    finite = np.isfinite(sketch).all(axis=1)
    if not finite.all():
        raise NonFiniteRows(data.take(np.asarray(finite)))
    anchor = central_row(sketch, weights)
    halves = 0.5 * (sketch - sketch[anchor])
    frame = scaled_frame(data, weights, anchor, np.log2(np.linalg.norm(halves, axis=1)))
    return Span(frame, np.ldexp(halves, -frame.unit), noise=0.0)


def is_faithful(span: Span, coefficients: Floats, distances: Floats, weights: Floats) -> bool:
    """Tell whether the measured distances from a combination agree with the sketch.

    They disagree if a malicious point is far away in directions that the sketch does not see.
    """
    gaps = np.linalg.norm(span.coordinates - coefficients @ span.coordinates, axis=1)
    expected = np.ldexp(gaps, span.frame.unit + 1)[: len(weights)]
    slack = 0.1 * majority_radius(expected, weights)
    return bool((distances[: len(weights)] <= _STRETCH * expected + slack).all())
