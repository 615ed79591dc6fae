"""A span gives n points coordinates in at most n dimensions, at their true distances."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fl_geomedian.backends.frame import COINCIDENT, Frame
from fl_geomedian.checks.types import Array, Floats, Mask
from fl_geomedian.model.weights import middle_indices

# An anchor may lie this many times farther out than the best one. A lower limit would cost more
# Gram matrices. With a higher one, rounding errors would grow with its square.
OFF_CENTRE = 8


@dataclass(frozen=True)
class Span:
    """The points of a frame, with the same distances in few dimensions."""

    frame: Frame
    # The shape is (n, rank). Coordinates are measured from the anchor, in the frame's unit.
    coordinates: Floats
    noise: float  # This is the relative error of the Gram matrix.
    # If set, the coordinates are the frame's own rows, and no Gram matrix was needed.
    own_axes: bool = False

    def factors(self, coefficients: Floats) -> Floats:
        """Convert coefficients that sum to one into factors for the frame's scaled rows."""
        return coefficients / self.frame.closeness

    def positions(self, mixtures: Floats) -> Floats:
        """Return the coordinates of combinations of the points, given as rows of coefficients.

        Where distant points cancel, rounding hides the true position. Such a combination gets an
        extra axis, on which it lies as far out as the error could be.
        """
        positions = mixtures @ self.coordinates
        errors = mixtures @ self.error_bounds()
        cancelled = (np.linalg.norm(positions, axis=1) < 10 * errors) & (errors > 1)
        axes = np.zeros((len(mixtures), cancelled.sum()))
        axes[cancelled, np.arange(cancelled.sum())] = errors[cancelled]
        return np.hstack([positions, axes])

    def combine(self, coefficients: Floats) -> tuple[list[Array], Floats]:
        """Form a combination of the points in one pass, and return it with its distance to each."""
        point, norms = self.frame.form(self.factors(coefficients))
        return point, self.frame.lengths(norms)

    def point_at(self, position: Floats) -> list[Array]:
        """Return the point at any position in the span, as one flat array for each layer."""
        if self.own_axes:
            return self.frame.point_at(position)
        rows = self.coordinates * self.frame.closeness[:, None]
        norms = np.linalg.norm(rows, axis=1)
        inverse = np.where(norms > 0, 1 / norms, 0)
        unit_factors = np.linalg.lstsq(rows.T * inverse, position)[0]
        point, _ = self.frame.form(unit_factors * inverse)
        return point

    def error_bounds(self) -> Floats:
        """Bound how far rounding may have moved each point relative to the anchor."""
        return np.asarray(np.sqrt(self.noise) * np.linalg.norm(self.coordinates, axis=1))


class GramSpan(Span, ABC):
    """A span that comes from a Gram matrix."""

    @abstractmethod
    def seen_from(self, anchor: int, weights: Floats) -> "GramSpan":
        """Return a span of the same points that is measured from another anchor."""

    def coincident(self, norms: Floats, weights: Floats) -> Mask:
        """Mark the points that count as lying on a position, given the frame's norms from it."""
        return norms <= COINCIDENT

    def nearly_flat(self, weights: Floats) -> bool:
        """Tell whether the points nearly lie on a line, which magnifies errors.

        For two tight groups this only shows from between them, so that viewpoint is tested too.
        """
        across = middle_indices(np.linalg.norm(self.coordinates, axis=1), weights)[1]
        views = self.coordinates, self.coordinates - 0.5 * self.coordinates[across]
        return any(_aligned(rows, weights) for rows in views)


def _aligned(rows: Floats, weights: Floats) -> bool:
    """Tell whether the directions of the rows, weighted, are concentrated on one axis."""
    norms = np.linalg.norm(rows, axis=1)
    apart = norms > 0
    if weights[apart].sum() < 0.5:
        return False
    units = rows[apart] * (np.sqrt(weights[apart]) / norms[apart])[:, None]
    moments = units.T @ units
    return bool(np.linalg.norm(moments) > 0.95 * np.trace(moments))


def factor(gram: Floats) -> Floats:
    """Return rows whose inner products are the given Gram matrix."""
    # Factor the cosines, not the products: each row then keeps its own relative precision.
    norms = np.sqrt(np.diag(gram))
    inverse = np.where(norms > 0, 1 / norms, 0)
    values, axes = np.linalg.eigh(gram * inverse[:, None] * inverse)
    kept = values > 8 * np.finfo(np.float64).eps * values[-1]
    kept[-1] = True
    return np.asarray(axes[:, kept] * np.sqrt(values[kept]) * norms[:, None])


def squared_distances(coordinates: Floats) -> Floats:
    """Return the squared distances between all pairs of rows."""
    products = coordinates @ coordinates.T
    squares = np.diag(products)
    return np.asarray(np.maximum(squares[:, None] + squares - 2 * products, 0))
