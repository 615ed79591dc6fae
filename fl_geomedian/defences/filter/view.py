"""One round's updates as the filter's tests see them: from their median, in spreads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fl_geomedian.checks.types import Array, Floats, Mask

NEGLIGIBLE = 0.05  # spreads: the direction of a shorter vector is mostly rounding
DECAY = 0.9  # of the running means, each round. Higher is steadier, and slower to notice a change
Tests = dict[str, Floats]  # by the reason that a test gives, what it leaves of each point's weight


@dataclass(frozen=True)
class View:
    """A combination of the rows is given by coefficients, one for each row, that sum to one."""

    rows: Floats  # the points, then the origin, then any average of earlier origins
    weights: Floats  # of the points, all positive
    trusted: Mask  # the points that are only ever clipped

    @property
    def n(self) -> int:
        """How many points there are."""
        return len(self.weights)

    @cached_property
    def distances(self) -> Floats:
        """Of the points from the median."""
        return np.asarray(np.linalg.norm(self.rows[: self.n], axis=1))

    @property
    def steps(self) -> Floats:
        """From the origin to each point."""
        return np.asarray(self.rows[: self.n] - self.rows[self.n])

    @property
    def progress(self) -> Floats:
        """The way that the model has lately come. Zero if there is no past."""
        return np.asarray(self.rows[self.n] - self.rows[-1])

    @cached_property
    def cosines(self) -> Floats:
        """Between the points, as seen from the median."""
        directions = self.rows[: self.n] / np.maximum(self.distances, NEGLIGIBLE)[:, None]
        return directions @ directions.T

    @cached_property
    def gaps(self) -> Array:
        """The distances between the points."""
        lengths = np.clip(self.distances, NEGLIGIBLE, 1e100)
        gaps = self.cosines * (-2 * lengths) * lengths[:, None]
        squares = np.diag(gaps) / -2
        gaps += squares
        gaps += squares[:, None]
        return np.asarray(np.sqrt(gaps.clip(0, 1e30, out=gaps), dtype=np.float32))

    def mean(self, weights: Floats) -> Floats:
        """The coefficients of a mean of the points."""
        return np.pad(weights / weights.sum(), (0, len(self.rows) - self.n))

    def within(self, radius: float, centre: Floats, point: Floats) -> Floats:
        """A combination, drawn back to within `radius` of another."""
        reach = float(np.linalg.norm((point - centre) @ self.rows))
        return centre + (point - centre) / max(reach / radius, 1)


def ramp(values: Floats | float, ends: tuple[float, float] | Floats, top: float = 1) -> Floats:
    """Zero up to the first end, and one at the second."""
    return np.asarray(np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, top))
