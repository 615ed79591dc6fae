"""Evaluate a position in one pass: its distances, its smallest subgradient and its residual."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_geomedian.backends.frame import COINCIDENT, Frame
from fl_geomedian.checks.types import Floats


@dataclass(frozen=True)
class Position:
    """A position in a frame, under weights that sum to one."""

    frame: Frame
    offset: Floats
    norms: Floats  # These are the distances, each at its row's scale.
    weiszfeld_sum: (
        float  # This is the sum of the Weiszfeld weights of the points that do not lie here.
    )
    gradient: Floats  # This is the smallest subgradient.
    weight_here: float
    residual: float
    near: float  # Points with a norm up to this count as lying at the position.

    @cached_property
    def distances(self) -> Floats:
        """The distance to each point, in the frame's unit."""
        return self.norms / self.frame.closeness

    def weiszfeld_weights(self, weights: Floats) -> Floats:
        """Return each point's weight divided by its distance, or zero if the point lies here."""
        return np.where(self.norms > self.near, weights / self.distances, 0)

    def moved(self, weights: Floats, offset: Floats) -> "Position":
        """Evaluate another position in the same frame."""
        return evaluate(self.frame, weights, offset, self.near)

    def coefficients(self, weights: Floats) -> Floats:
        """Return the coefficients of the points that give this position, if it is the median."""
        if self.weight_here:
            shares = weights * (self.norms <= self.near)
        else:
            # `self.distances` is capped for very distant points, so the true ones are computed.
            distances = np.ldexp(self.norms, self.frame.exponents - self.frame.unit)
            shares = np.where(self.norms > self.near, weights / distances, 0)
        return np.asarray(shares / shares.sum())


def evaluate(frame: Frame, weights: Floats, offset: Floats, near: float = COINCIDENT) -> Position:
    """Measure the position at `offset` from the frame's anchor, in one pass."""
    norms, combined, weiszfeld_sum, weight_here = frame.weiszfeld_sums(offset, weights, near)
    gradient = weiszfeld_sum * offset - combined
    slope = float(np.linalg.norm(gradient))
    residual = max(slope - weight_here, 0.0)
    if weight_here and slope:
        gradient *= residual / slope
    if not np.isfinite(residual):
        residual = np.inf
    return Position(frame, offset, norms, weiszfeld_sum, gradient, weight_here, residual, near)


def nearest(position: Position, weights: Floats) -> int:
    """Return the index of the closest point that has a positive weight."""
    return int(np.argmin(np.where(weights > 0, position.distances, np.inf)))
