"""The input of a method that runs in one process, and the state it yields after each exchange."""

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
    """The state of all peers. A method yields one before its first exchange, and one after each."""

    estimates: Floats
    converged: bool = False
    finished: bool = False
    # This counts the scalars sent so far, in addition to the vectors.
    scalars: int = 0


@dataclass(frozen=True)
class Setup:
    """The graph, the peers' vectors and the tolerance of one run."""

    topology: Topology
    space: Space
    tol: float
    # If this is true, every peer starts at its own vector instead of a common point.
    own_start: bool

    @property
    def starts(self) -> Floats:
        """The starting point of each peer, as rows."""
        points = self.space.points
        return points.copy() if self.own_start else np.tile(self.space.start, (len(points), 1))

    def length(self, length: float) -> float:
        """Convert a length from the units of the data to the run's coordinates."""
        return float(np.ldexp(length, -self.space.exponent))

    @cached_property
    def median(self) -> Floats:
        """The true median. No peer knows it, and it only serves to evaluate reference methods."""
        return median_of(self.space.points, self.space.weights)

    @cached_property
    def spread(self) -> float:
        """The radius around the true median that holds most of the weight, or one if it is zero."""
        distances = row_norms(self.space.points - self.median)
        return majority_radius(distances, self.space.weights) or 1.0


def median_of(rows: Floats, weights: Floats) -> Floats:
    """Return the weighted geometric median of `rows`, accurate to rounding error."""
    solution = direct_median(open_passes(Vectors.of(rows)), shares(weights), 1e-12, 300)
    return np.concatenate(solution.point)
