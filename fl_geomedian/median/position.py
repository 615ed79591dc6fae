"""What one pass tells about a position: distances, the smallest subgradient and the residual."""

from dataclasses import dataclass

import numpy as np

from fl_geomedian.updates.frame import COINCIDENT, Frame
from fl_geomedian.updates.types import Floats


@dataclass(frozen=True)
class Position:
    """A position in a frame, under weights that sum to one."""

    frame: Frame
    offset: Floats
    norms: Floats  # distances, each at its row's scale
    distances: Floats  # in the frame's unit
    pulls: Floats  # weight over distance; zero for points that lie here
    gradient: Floats  # the smallest subgradient
    weight_here: float
    residual: float

    def coefficients(self, weights: Floats) -> Floats:
        """Each point's share in the position, were it the median."""
        if self.weight_here:
            shares = weights * (self.norms <= COINCIDENT)
        else:  # not `pulls`: a point beyond the frame's horizon has its true distance here
            distances = np.ldexp(self.norms, self.frame.exponents - self.frame.unit)
            shares = np.where(self.norms > COINCIDENT, weights / distances, 0)
        return np.asarray(shares / shares.sum())


def evaluate(frame: Frame, weights: Floats, offset: Floats) -> Position:
    """Measure a position."""
    norms, pulled = frame.pull(offset, weights)
    here = np.flatnonzero(norms <= COINCIDENT)
    distances = norms / frame.closeness
    pulls = weights / distances
    pulls[here] = 0
    gradient = pulls.sum() * offset - pulled
    weight_here, slope = float(weights[here].sum()), float(np.linalg.norm(gradient))
    residual = max(slope - weight_here, 0.0)
    if weight_here and slope:
        gradient *= residual / slope
    if not np.isfinite(residual):
        residual = np.inf
    return Position(frame, offset, norms, distances, pulls, gradient, weight_here, residual)


def nearest(position: Position, weights: Floats) -> int:
    """The closest point that has a weight."""
    return int(np.argmin(np.where(weights > 0, position.distances, np.inf)))
