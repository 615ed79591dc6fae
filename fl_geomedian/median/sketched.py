"""A rough span for very many long vectors, at the cost of one pass and no Gram matrix.

Its distances are off by about 4%, which is too much for a median but not for judging updates.
"""

import numpy as np

from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import central_row, scaled_frame
from fl_geomedian.median.finite import NonFiniteRows
from fl_geomedian.median.span import Span
from fl_geomedian.model.weights import majority_radius

_STRETCH = 1.5  # that a measured distance may have. Chance alone gives under 1.25


def sketched_span(data: Passes, weights: Floats) -> Span:
    """Raises `NonFiniteRows`."""
    sketch = data.fast.count_sketch(data.sample(width=8).tobytes())
    if not (finite := np.isfinite(sketch).all(axis=1)).all():
        raise NonFiniteRows(data.take(np.asarray(finite)))
    anchor = central_row(sketch, weights)
    halves = 0.5 * (sketch - sketch[anchor])
    frame = scaled_frame(data, weights, anchor, np.log2(np.linalg.norm(halves, axis=1)))
    return Span(frame, np.ldexp(halves, -frame.unit), noise=0.0)


def is_faithful(span: Span, coefficients: Floats, distances: Floats, weights: Floats) -> bool:
    """Whether a combination's measured distances bear the sketch out: no point hid from it."""
    gaps = np.linalg.norm(span.coordinates - coefficients @ span.coordinates, axis=1)
    expected = np.ldexp(gaps, span.frame.unit + 1)[: len(weights)]
    slack = 0.1 * majority_radius(expected, weights)
    return bool((distances[: len(weights)] <= _STRETCH * expected + slack).all())
