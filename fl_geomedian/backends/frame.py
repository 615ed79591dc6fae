"""The half of the interface that measures: points seen from one of them, each at its own scale.

Row i of a frame is (b_i - anchor) / 2 / 2**exponents[i]. Halving keeps the difference finite, and
the exponent keeps its square in range. A position is an offset from the anchor in the frame's
unit, which is the scale of the smallest exponent, so row i lies at row / closeness[i].
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fl_geomedian.checks.types import Array, Floats, Indices

if TYPE_CHECKING:
    from fl_geomedian.backends.interface import Passes

_KEPT = 1 << 18  # numbers that a frame copies once and keeps: more allows Newton's steps, at memory
COINCIDENT = 1e-100  # a row this close to a position counts as lying on it
_FARTHEST = 400  # beyond 2**this units only a point's direction counts, and it is put there


class Pull(NamedTuple):
    """How the rows pull on a position."""

    norms: Floats
    combined: Floats  # the rows away from the position, each times its weight over its norm
    stiffness: float  # the sum of their weights over their distances
    weight_here: float  # that of the other rows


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
        """All rows, where they are few enough to keep."""
        return self.rows() if self.data.n * self.data.d <= _KEPT else None

    def lengths(self, norms: Floats) -> Floats:
        """Turn norms at each row's scale into true distances."""
        return np.ldexp(norms, self.exponents + 1)

    def pull(self, offset: Floats, weights: Floats, near: float) -> Pull:
        """What a step of Weiszfeld's needs. Rows with a norm up to `near` lie at the position."""
        norms = self.norms(offset)
        here = norms <= near
        factors = np.where(here, 0, weights / norms)
        stiffness = float(factors @ self.closeness)
        return Pull(norms, self.combine(factors), stiffness, float(weights[here].sum()))

    def row(self, row: int) -> Floats:
        """The position of one point."""
        pair = np.array([self.anchor, row])
        alone = self.data.take(pair).frame(0, self.exponents[pair])
        return alone.combine(np.array([0, 1 / self.closeness[row]]))

    @abstractmethod
    def rows(self) -> Floats:
        """Copy all rows."""

    @abstractmethod
    def peaks(self) -> Floats:
        """Each row's largest magnitude."""

    @abstractmethod
    def norms(self, offset: Floats | None = None) -> Floats:
        """Each row's distance from a position, by default the anchor, at the row's scale."""

    @abstractmethod
    def gram(self, coarse: bool) -> Floats:
        """The rows' inner products. With `coarse`, seven digits will do."""

    @abstractmethod
    def form(self, factors: Floats) -> tuple[list[Array], Floats]:
        """The point at `combine(factors)` and the norms from it, in one pass."""

    @abstractmethod
    def combine(self, factors: Floats) -> Floats:
        """The sum of the rows, each times its factor."""

    @abstractmethod
    def project(self, direction: Floats) -> Floats:
        """Each row's inner product with `direction`."""

    @abstractmethod
    def point_at(self, offset: Floats) -> list[Array]:
        """The point at a position: a flat array for each layer, in the result's dtypes."""
