"""What a method is given for an in-process run, and what it yields after each exchange."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fl_geomedian.backends.choice import open_passes
from fl_geomedian.checks.types import Floats
from fl_geomedian.median.descent import direct_median
from fl_geomedian.model.vectors import Vectors
from fl_geomedian.model.weights import majority_radius, shares
from fl_geomedian.peers.prox import row_norms
from fl_geomedian.peers.space import Space
from fl_geomedian.peers.topology import Topology


class State(NamedTuple):
    """All peers after some exchanges. Methods yield one before the first exchange too."""

    estimates: Floats
    converged: bool = False
    finished: bool = False
    scalars: int = 0  # sent so far, beside the vectors


@dataclass(frozen=True)
class Setup:
    """The peers, their vectors and the tolerance."""

    topology: Topology
    space: Space
    tol: float
    own_start: bool  # every peer starts at its own vector

    @property
    def starts(self) -> Floats:
        """A row for each peer."""
        points = self.space.points
        return points.copy() if self.own_start else np.tile(self.space.start, (len(points), 1))

    def length(self, length: float) -> float:
        """A length in the data, in the run's coordinates."""
        return float(np.ldexp(length, -self.space.exponent))

    @cached_property
    def median(self) -> Floats:
        """The true median. No peer knows it: it serves to judge the reference methods."""
        return median_of(self.space.points, self.space.weights)

    @cached_property
    def spread(self) -> float:
        """The majority's distance from the true median or, where that is zero, one."""
        distances = row_norms(self.space.points - self.median)
        return majority_radius(distances, self.space.weights) or 1.0


def median_of(rows: Floats, weights: Floats) -> Floats:
    """The geometric median of some coordinates, to rounding."""
    found = direct_median(open_passes(Vectors.of(rows)), shares(weights), 1e-12, 300)
    return np.concatenate(found.point)
