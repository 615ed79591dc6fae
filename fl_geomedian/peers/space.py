"""Coordinates for an in-process run: the span of the points where n is far below d.

Every method only ever combines the points and the start, so nothing is lost there, and an
iteration costs nothing in d. Coordinates are measured from a central point, at its scale.
"""

import numpy as np

from fl_geomedian.median.descent import descend
from fl_geomedian.median.span import Span, find_span
from fl_geomedian.updates.types import Array, Floats
from fl_geomedian.updates.vectors import Vectors
from fl_geomedian.updates.weights import shares


class Space:
    """Holds the finite rows of n points followed by the start. Raises `NonFiniteRows`."""

    def __init__(self, vectors: Vectors, weights: Floats, *, in_full: bool = False) -> None:
        self._span: Span | None = None
        votes = shares(np.append(weights, 0)[vectors.index])
        if vectors.d > 2 * vectors.n and not in_full:
            self._span = find_span(vectors, votes, single=False)
            self._frame, rows = self._span.frame, self._span.coordinates
        else:
            self._frame = descend(vectors, votes, 1e-2, 30)[0].frame
            rows = self._frame.rows() / self._frame.closeness[:, None]
        self.start: Floats = rows[-1]
        # A peer whose vector is not finite stands at the start, with no vote.
        self.points = np.tile(self.start, (len(weights), 1))
        self.points[vectors.index[:-1]] = rows[:-1]
        self.weights = np.zeros(len(weights))
        self.weights[vectors.index[:-1]] = votes[:-1] * len(weights)
        self.exponent = self._frame.unit + 1  # a length of one here is 2**exponent in the data

    def magnitude(self) -> float:
        """The central point's largest entry, in these coordinates."""
        anchor = self._frame.vectors.take(np.array([self._frame.anchor]))
        peak = max((abs(anchor.read(tile)).max() for tile in anchor.tiles()), default=0)
        return float(np.ldexp(peak, -self.exponent))

    def lift(self, position: Floats) -> list[Array]:
        """The point at a position, as flat layers in the result's dtypes."""
        if self._span is None:
            return self._frame.point_at(position)
        return self._frame.form(self._span.factors_at(position))[0]
