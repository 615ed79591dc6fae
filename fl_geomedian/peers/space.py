"""The coordinates of an in-process run, which are in the span of the points if n is far below d.

Every method only forms linear combinations of the points and the start. So the span loses nothing,
and the cost of an iteration does not depend on d. Coordinates are relative to a central point, and
are rescaled to suit the data.
"""

from functools import cached_property

import numpy as np

from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.embedding import embed
from fl_geomedian.model.vectors import Vectors
from fl_geomedian.model.weights import shares


class Space:
    """The n points and the start, in the run's coordinates.

    `data` holds the finite points, followed by the start. The constructor raises `NonFiniteRows` if
    it finds a row that is not finite.
    """

    def __init__(
        self, data: Passes, vectors: Vectors, weights: Floats, *, in_full: bool = False
    ) -> None:
        fractions = shares(np.append(weights, 0)[data.index])
        self.span = embed(data, fractions, full=in_full)
        self._frame = self.span.frame
        rows = self.span.coordinates
        self._anchor_row = Vectors(vectors.layers, data.index[[self._frame.anchor]])
        self.start: Floats = rows[-1]
        # A peer whose vector is not finite is placed at the start, with zero weight.
        self.points = np.tile(self.start, (len(weights), 1))
        self.points[data.index[:-1]] = rows[:-1]
        self.weights = np.zeros(len(weights))
        self.weights[data.index[:-1]] = fractions[:-1] * len(weights)
        # A length of one in these coordinates is 2**exponent in the data.
        self.exponent = self._frame.unit + 1

    def magnitude(self) -> float:
        """Return the central point's largest absolute value, in these coordinates."""
        anchor = self._anchor_row
        peak = max((abs(anchor.read(tile)).max() for tile in anchor.tiles()), default=0)
        return float(np.ldexp(peak, -self.exponent))

    def to_data(self, positions: Floats) -> Floats:
        """Convert positions to flat vectors.

        Positions in a span are returned unchanged, which is sufficient for linear attacks.
        """
        if not self.span.own_axes:
            return positions
        return np.asarray(self._anchor + np.ldexp(positions, self.exponent))

    def from_data(self, vector: Floats) -> Floats:
        """Convert a flat vector to a position. This is the inverse of `to_data`."""
        if not self.span.own_axes:
            return vector
        return np.asarray(np.ldexp(vector - self._anchor, -self.exponent))

    @cached_property
    def _anchor(self) -> Floats:
        return self._anchor_row.matrix().ravel()
