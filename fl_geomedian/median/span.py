"""Coordinates for n points in at most n dimensions, from one pass that builds their Gram matrix."""

from dataclasses import dataclass

import numpy as np

from fl_geomedian.median.anchor import draw_anchor, first_anchor, guess_frame, survey_frame
from fl_geomedian.updates.frame import Frame
from fl_geomedian.updates.types import Array, Floats
from fl_geomedian.updates.vectors import Vectors
from fl_geomedian.updates.weights import majority_radius

OFF_CENTRE = 8  # an anchor may lie this many times farther out than the best one
_SINGLE_NOISE = 2e-7
_EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Span:
    """The points of a frame, with the same distances in few dimensions."""

    frame: Frame
    coordinates: Floats  # (n, rank), from the anchor, in the frame's unit
    noise: float  # relative error of the Gram matrix
    own_axes: bool = False  # the coordinates are the frame's own, and no Gram matrix was needed

    def factors(self, coefficients: Floats) -> Floats:
        """The frame's row factors for a combination of the points that sums to one."""
        return coefficients / self.frame.closeness

    def point_at(self, position: Floats) -> list[Array]:
        """The point at any position in the span, as flat layers in the result's dtypes."""
        if self.own_axes:
            return self.frame.point_at(position)
        rows = self.coordinates * self.frame.closeness[:, None]
        norms = np.linalg.norm(rows, axis=1)
        inverse = np.where(norms > 0, 1 / norms, 0)
        return self.frame.form(np.linalg.lstsq(rows.T * inverse, position)[0] * inverse)[0]


def find_span(vectors: Vectors, weights: Floats, *, single: bool) -> Span:
    """Build the span, again from another anchor if the Gram matrix shows the first to be far.

    With `single`, inner products are formed in float32 unless the points lie too near a line.
    """
    anchor, surveyed = first_anchor(vectors, weights), vectors.suspect
    frame = (_central_frame if surveyed else guess_frame)(vectors, weights, anchor)
    tried = set()
    while True:
        gram = frame.gram(np.float32 if single else np.float64)
        if not surveyed and not _well_scaled(frame, gram, weights):
            frame, surveyed = _central_frame(vectors, weights, frame.anchor), True
            continue
        tried.add(frame.anchor)
        span = Span(frame, _coordinates(frame, gram), _SINGLE_NOISE if single else 4 * _EPS)
        better = _better_anchor(span, weights)
        if better is not None and better not in tried:
            frame, surveyed = _central_frame(vectors, weights, better, tried), True
        elif single and _nearly_flat(span, weights):
            single = False
        else:
            return span


def span_from(span: Span, weights: Floats, anchor: int) -> Span:
    """The same points, from an anchor that `span` shows to be a good one."""
    frame = survey_frame(span.frame.vectors, weights, anchor)[0]
    gram = frame.gram(np.float32 if span.noise == _SINGLE_NOISE else np.float64)
    return Span(frame, _coordinates(frame, gram), span.noise)


def _well_scaled(frame: Frame, gram: Floats, weights: Floats) -> bool:
    """Whether scales guessed from a sample kept every square that matters within range."""
    squares = np.diag(gram)
    if not (squares < 2.0**80).all() or (squares[frame.closeness < 1] < 2.0**-20).any():
        return False
    return majority_radius(np.sqrt(squares) / frame.closeness, weights) > 2.0**-10


def _central_frame(
    vectors: Vectors, weights: Floats, anchor: int, tried: set[int] | None = None
) -> Frame:
    """Survey from `anchor` and then from drawn points, while these are far more central.

    A survey costs a fraction of a Gram matrix, so this is the cheap way past decoys.
    """
    frame, norms = survey_frame(vectors, weights, anchor)
    while True:
        drawn = draw_anchor(weights > 0, weights, norms)
        if drawn in (tried or ()):
            return frame
        other, norms = survey_frame(vectors, weights, drawn)
        if other.unit > frame.unit - 3:
            return frame
        frame = other


def _coordinates(frame: Frame, gram: Floats) -> Floats:
    # Factor the cosines, not the products: each point then keeps its own relative precision.
    norms = np.sqrt(np.diag(gram))
    inverse = np.where(norms > 0, 1 / norms, 0)
    cosines = gram * inverse[:, None] * inverse
    values, axes = np.linalg.eigh(cosines)
    kept = values > 8 * _EPS * values[-1]
    kept[-1] = True
    units = axes[:, kept] * np.sqrt(values[kept])
    coordinates = units * (norms / frame.closeness)[:, None]
    same = (cosines >= 1 - 4 * _EPS) & (norms[:, None] == norms)
    same &= frame.exponents[:, None] == frame.exponents
    np.fill_diagonal(same, True)
    return np.asarray(coordinates[same.argmax(axis=1)])  # copies stay exact copies


def squared_distances(coordinates: Floats) -> Floats:
    """Between all pairs of rows."""
    products = coordinates @ coordinates.T
    squares = np.diag(products)
    return np.asarray(np.maximum(squares[:, None] + squares - 2 * products, 0))


def _better_anchor(span: Span, weights: Floats) -> int | None:
    squares = squared_distances(span.coordinates)
    reach = majority_radius(squares[span.frame.anchor], weights)
    # More than half the weight within a much smaller radius of some other point?
    close = squares * OFF_CENTRE**2 < reach
    central = (close @ weights > 0.5) & (weights > 0)
    return draw_anchor(central, weights, squares) if central.any() else None


def _nearly_flat(span: Span, weights: Floats) -> bool:
    """Whether the directions to the other points all but coincide, which magnifies errors."""
    norms = np.linalg.norm(span.coordinates, axis=1)
    apart = norms > 0
    if weights[apart].sum() < 0.5:
        return False
    units = span.coordinates[apart] * (np.sqrt(weights[apart]) / norms[apart])[:, None]
    moments = units.T @ units
    return bool(np.linalg.norm(moments) > 0.95 * np.trace(moments))
