"""A frame holds the points relative to one of them, the anchor, each at its own scale.

Row i of a frame is (b_i - anchor) / 2 / 2**exponents[i]. Halving keeps the difference finite, and
the exponent keeps its square in range. A position is an offset from the anchor in the frame's unit,
which is the scale of the smallest exponent, so row i lies at row / closeness[i].
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fl_geomedian.checks.types import Array, Floats, Indices

if TYPE_CHECKING:
    from fl_geomedian.backends.interface import Passes

# A frame of up to this many numbers keeps a copy of them, which allows Newton's steps.
_KEPT = 1 << 18
COINCIDENT = 1e-100  # A row this close to a position counts as lying on it.
# A point beyond 2**_FARTHEST units is moved in to that distance, since only its direction matters.
_FARTHEST = 400


class WeiszfeldSums(NamedTuple):
    """The sums that a step of Weiszfeld's algorithm needs at one position."""

    norms: Floats
    # This sums the rows away from the position, each times its weight divided by its norm.
    combined: Floats
    weiszfeld_sum: float  # This sums their weights divided by their distances.
    weight_here: float  # This is the weight of the rows that lie at the position.


class Frame(ABC):
    """The rows' scales, and the passes over the scaled rows."""

    def __init__(self, data: "Passes", anchor: int, exponents: Indices | None) -> None:
        """Without `exponents`, no row is scaled. That suits data whose squares fit."""
        self.data = data
        self.anchor = anchor
        if exponents is None:
            self.exponents, self.unit = np.zeros(data.n, np.int32), 0
            self.scales = self.closeness = np.ones(data.n)
            return
        self.exponents = np.clip(exponents, -1000, 1000).astype(np.int32)
        self.unit = int(self.exponents.min())
        self.scales = np.ldexp(1.0, -self.exponents)
        self.closeness = np.ldexp(1.0, np.maximum(self.unit - self.exponents, -_FARTHEST))

    @cached_property
    def matrix(self) -> Floats | None:
        """A copy of all rows, or None if they are too large to keep."""
        return self.rows() if self.data.n * self.data.d <= _KEPT else None

    def lengths(self, norms: Floats) -> Floats:
        """Turn norms at each row's scale into true distances."""
        return np.ldexp(norms, self.exponents + 1)

    def weiszfeld_sums(self, offset: Floats, weights: Floats, near: float) -> WeiszfeldSums:
        """Compute the sums for Weiszfeld's step. Rows within `near` count as lying at `offset`."""
        norms = self.norms(offset)
        here = norms <= near
        factors = np.where(here, 0, weights / norms)
        weiszfeld_sum = float(factors @ self.closeness)
        return WeiszfeldSums(
            norms, self.combine(factors), weiszfeld_sum, float(weights[here].sum())
        )

    def row(self, row: int) -> Floats:
        """Return the position of one point."""
        pair = np.array([self.anchor, row])
        alone = self.data.take(pair).frame(0, self.exponents[pair])
        return alone.combine(np.array([0, 1 / self.closeness[row]]))

    @abstractmethod
    def rows(self) -> Floats:
        """Copy all rows."""

    @abstractmethod
    def peaks(self) -> Floats:
        """Return each row's largest magnitude."""

    @abstractmethod
    def norms(self, offset: Floats | None = None) -> Floats:
        """Return each row's distance from `offset`, or from the anchor, at the row's scale."""

    @abstractmethod
    def gram(self, coarse: bool) -> Floats:
        """Return the rows' inner products. With `coarse`, seven digits are enough."""

    @abstractmethod
    def form(self, factors: Floats) -> tuple[list[Array], Floats]:
        """Return the point at `combine(factors)` and the rows' norms from it, in one pass."""

    @abstractmethod
    def combine(self, factors: Floats) -> Floats:
        """Return the sum of the rows, each times its factor."""

    @abstractmethod
    def project(self, direction: Floats) -> Floats:
        """Return each row's inner product with `direction`."""

    @abstractmethod
    def point_at(self, offset: Floats) -> list[Array]:
        """Return the point at a position, as a flat array for each layer in the result's dtype."""
