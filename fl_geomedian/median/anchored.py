"""Build a span from the Gram matrix of the points minus one anchor. Every back end can do this."""

import numpy as np

from fl_geomedian.backends.frame import Frame
from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.anchor import draw_anchor, first_anchor, guess_frame, survey_frame
from fl_geomedian.median.span import OFF_CENTRE, GramSpan, factor, squared_distances
from fl_geomedian.model.weights import majority_radius

_COARSE_NOISE = 2e-7  # This is the relative error of a Gram matrix in float32.
_EPS = float(np.finfo(np.float64).eps)


class AnchoredSpan(GramSpan):
    """A span whose precision falls with the distance from its anchor."""

    def seen_from(self, anchor: int, weights: Floats) -> GramSpan:
        frame, _ = survey_frame(self.frame.data, weights, anchor)
        coarse = self.noise > 4 * _EPS
        return _span(frame, frame.gram(coarse), coarse)


def anchored_span(data: Passes, weights: Floats, *, coarse: bool) -> GramSpan:
    """Build the span, again from another anchor if the Gram matrix shows the first to be far.

    With `coarse`, inner products have seven digits unless the points lie too near a line.
    """
    anchor = first_anchor(data, weights)
    surveyed = data.all_checked
    if surveyed:
        frame = _central_frame(data, weights, anchor)
    else:
        frame = guess_frame(data, weights, anchor)
    tried = set()
    while True:
        gram = frame.gram(coarse)
        if not surveyed and not _well_scaled(frame, gram, weights):
            frame, surveyed = _central_frame(data, weights, frame.anchor), True
            continue
        tried.add(frame.anchor)
        span = _span(frame, gram, coarse)
        better = _better_anchor(span, weights)
        if better is not None and better not in tried:
            frame, surveyed = _central_frame(data, weights, better, tried), True
        elif coarse and span.nearly_flat(weights):
            coarse = False
        else:
            return span


def _well_scaled(frame: Frame, gram: Floats, weights: Floats) -> bool:
    """Tell whether the scales guessed from a sample kept all relevant squares within range."""
    squares = np.diag(gram)
    if not (squares < 2.0**80).all() or (squares[frame.closeness < 1] < 2.0**-20).any():
        return False
    return majority_radius(np.sqrt(squares) / frame.closeness, weights) > 2.0**-10


def _central_frame(
    data: Passes, weights: Floats, anchor: int, tried: set[int] | None = None
) -> Frame:
    """Measure from `anchor`, then from random points for as long as they are far more central.

    Measuring norms costs a fraction of a Gram matrix, so this is the cheap way to get past
    malicious points that only look central in the sample.
    """
    frame, norms = survey_frame(data, weights, anchor)
    while True:
        drawn = draw_anchor(weights > 0, weights, norms)
        if drawn in (tried or ()):
            return frame
        other, norms = survey_frame(data, weights, drawn)
        if other.unit > frame.unit - 3:
            return frame
        frame = other


def _span(frame: Frame, gram: Floats, coarse: bool) -> GramSpan:
    """Factor a Gram matrix into coordinates."""
    norms = np.sqrt(np.diag(gram))
    coordinates = factor(gram) / frame.closeness[:, None]
    same = (gram >= (1 - 4 * _EPS) * norms[:, None] * norms) & (norms[:, None] == norms)
    same &= frame.exponents[:, None] == frame.exponents
    np.fill_diagonal(same, True)
    copies = same.argmax(axis=1)  # Identical points must get identical coordinates.
    return AnchoredSpan(frame, coordinates[copies], _COARSE_NOISE if coarse else 4 * _EPS)


def _better_anchor(span: GramSpan, weights: Floats) -> int | None:
    """Return a point that is far more central than the span's anchor, if there is one."""
    squares = squared_distances(span.coordinates)
    reach = majority_radius(squares[span.frame.anchor], weights)
    # A point is central if more than half the weight lies within a much smaller radius of it.
    close = squares * OFF_CENTRE**2 < reach
    central = (close @ weights > 0.5) & (weights > 0)
    return draw_anchor(central, weights, squares) if central.any() else None
