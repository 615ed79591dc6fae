"""Coordinates for n points in at most n dimensions, with the same distances."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fl_geomedian.backends.frame import COINCIDENT, Frame
from fl_geomedian.checks.types import Array, Floats, Mask
from fl_geomedian.model.weights import middle_indices

# An anchor may lie this many times farther out than the best one. Lower would cost more Gram
# matrices; higher would cost digits, by its square.
OFF_CENTRE = 8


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

    def positions(self, mixtures: Floats) -> Floats:
        """Coordinates of combinations of the points, given as a row of coefficients each."""
        positions = mixtures @ self.coordinates
        doubt = mixtures @ self.error_bounds()
        cancelled = (np.linalg.norm(positions, axis=1) < 10 * doubt) & (doubt > 1)
        axes = np.zeros((len(mixtures), cancelled.sum()))
        axes[cancelled, np.arange(cancelled.sum())] = doubt[cancelled]
        return np.hstack([positions, axes])

    def combine(self, coefficients: Floats) -> tuple[list[Array], Floats]:
        """In one pass, a combination of the points that sums to one, and its distance from each."""
        point, norms = self.frame.form(self.factors(coefficients))
        return point, self.frame.lengths(norms)

    def point_at(self, position: Floats) -> list[Array]:
        """The point at any position in the span, as flat layers like those of a result."""
        if self.own_axes:
            return self.frame.point_at(position)
        rows = self.coordinates * self.frame.closeness[:, None]
        norms = np.linalg.norm(rows, axis=1)
        inverse = np.where(norms > 0, 1 / norms, 0)
        return self.frame.form(np.linalg.lstsq(rows.T * inverse, position)[0] * inverse)[0]

    def error_bounds(self) -> Floats:
        """How far rounding may have moved each point against the anchor."""
        return np.asarray(np.sqrt(self.noise) * np.linalg.norm(self.coordinates, axis=1))


class GramSpan(Span, ABC):
    """A span that comes from a Gram matrix."""

    @abstractmethod
    def seen_from(self, anchor: int, weights: Floats) -> "GramSpan":
        """The same points, from an anchor that this span shows to be a good one."""

    def coincident(self, norms: Floats, weights: Floats) -> Mask:
        """Mark the points that count as lying on a position, given the frame's norms from it."""
        return norms <= COINCIDENT

    def nearly_flat(self, weights: Floats) -> bool:
        """Whether the points nearly lie on a line, which magnifies errors.

        Two tight groups show it only from between them, so look from there too.
        """
        across = middle_indices(np.linalg.norm(self.coordinates, axis=1), weights)[1]
        views = self.coordinates, self.coordinates - 0.5 * self.coordinates[across]
        return any(_aligned(rows, weights) for rows in views)


def _aligned(rows: Floats, weights: Floats) -> bool:
    norms = np.linalg.norm(rows, axis=1)
    apart = norms > 0
    if weights[apart].sum() < 0.5:
        return False
    units = rows[apart] * (np.sqrt(weights[apart]) / norms[apart])[:, None]
    moments = units.T @ units
    return bool(np.linalg.norm(moments) > 0.95 * np.trace(moments))


def factor(gram: Floats) -> Floats:
    """Rows with these inner products."""
    # Factor the cosines, not the products: each row then keeps its own relative precision.
    norms = np.sqrt(np.diag(gram))
    inverse = np.where(norms > 0, 1 / norms, 0)
    values, axes = np.linalg.eigh(gram * inverse[:, None] * inverse)
    kept = values > 8 * np.finfo(np.float64).eps * values[-1]
    kept[-1] = True
    return np.asarray(axes[:, kept] * np.sqrt(values[kept]) * norms[:, None])


def squared_distances(coordinates: Floats) -> Floats:
    """Between all pairs of rows."""
    products = coordinates @ coordinates.T
    squares = np.diag(products)
    return np.asarray(np.maximum(squares[:, None] + squares - 2 * products, 0))
