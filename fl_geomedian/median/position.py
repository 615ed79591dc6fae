"""What one pass tells about a position: distances, the smallest subgradient and the residual."""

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
    norms: Floats  # distances, each at its row's scale
    stiffness: float  # the sum of weight over distance, for the points that do not lie here
    gradient: Floats  # the smallest subgradient
    weight_here: float
    residual: float
    near: float  # points with a norm up to this lie here

    @cached_property
    def distances(self) -> Floats:
        """In the frame's unit."""
        return self.norms / self.frame.closeness

    def pulls(self, weights: Floats) -> Floats:
        """Weight over distance; zero for points that lie here."""
        return np.where(self.norms > self.near, weights / self.distances, 0)

    def moved(self, weights: Floats, offset: Floats) -> "Position":
        """Measure another position in the same way."""
        return evaluate(self.frame, weights, offset, self.near)

    def coefficients(self, weights: Floats) -> Floats:
        """Each point's share in the position, were it the median."""
        if self.weight_here:
            shares = weights * (self.norms <= self.near)
        else:  # not `pulls`: a point beyond the frame's horizon has its true distance here
            distances = np.ldexp(self.norms, self.frame.exponents - self.frame.unit)
            shares = np.where(self.norms > self.near, weights / distances, 0)
        return np.asarray(shares / shares.sum())


def evaluate(frame: Frame, weights: Floats, offset: Floats, near: float = COINCIDENT) -> Position:
    """Measure a position."""
    norms, combined, stiffness, weight_here = frame.pull(offset, weights, near)
    gradient = stiffness * offset - combined
    slope = float(np.linalg.norm(gradient))
    residual = max(slope - weight_here, 0.0)
    if weight_here and slope:
        gradient *= residual / slope
    if not np.isfinite(residual):
        residual = np.inf
    return Position(frame, offset, norms, stiffness, gradient, weight_here, residual, near)


def nearest(position: Position, weights: Floats) -> int:
    """The closest point that has a weight."""
    return int(np.argmin(np.where(weights > 0, position.distances, np.inf)))
