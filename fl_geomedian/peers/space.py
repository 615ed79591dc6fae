"""Coordinates for an in-process run: the span of the points where n is far below d.

Every method only ever combines the points and the start, so nothing is lost there, and an
iteration costs nothing in d. Coordinates are measured from a central point, at its scale.
"""

from functools import cached_property

import numpy as np

from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.embedding import embed
from fl_geomedian.model.vectors import Vectors
from fl_geomedian.model.weights import shares


class Space:
    """Holds the finite rows of n points followed by the start. Raises `NonFiniteRows`."""

    def __init__(
        self, data: Passes, vectors: Vectors, weights: Floats, *, in_full: bool = False
    ) -> None:
        votes = shares(np.append(weights, 0)[data.index])
        self.span = embed(data, votes, full=in_full)
        self._frame, rows = self.span.frame, self.span.coordinates
        self._anchor_row = Vectors(vectors.layers, data.index[[self._frame.anchor]])
        self.start: Floats = rows[-1]
        # A peer whose vector is not finite stands at the start, with no vote.
        self.points = np.tile(self.start, (len(weights), 1))
        self.points[data.index[:-1]] = rows[:-1]
        self.weights = np.zeros(len(weights))
        self.weights[data.index[:-1]] = votes[:-1] * len(weights)
        self.exponent = self._frame.unit + 1  # a length of one here is 2**exponent in the data

    def magnitude(self) -> float:
        """The central point's largest entry, in these coordinates."""
        anchor = self._anchor_row
        peak = max((abs(anchor.read(tile)).max() for tile in anchor.tiles()), default=0)
        return float(np.ldexp(peak, -self.exponent))

    def to_data(self, positions: Floats) -> Floats:
        """Positions as flat vectors. In a span they stay as they are, which suits linear lies."""
        if not self.span.own_axes:
            return positions
        return np.asarray(self._anchor + np.ldexp(positions, self.exponent))

    def from_data(self, vector: Floats) -> Floats:
        """The inverse of `to_data`."""
        if not self.span.own_axes:
            return vector
        return np.asarray(np.ldexp(vector - self._anchor, -self.exponent))

    @cached_property
    def _anchor(self) -> Floats:
        return self._anchor_row.matrix().ravel()
