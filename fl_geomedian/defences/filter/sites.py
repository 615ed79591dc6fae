"""Put sites of unequal size on one scale, and form their mean by size.

A larger site takes more local steps, so its update is longer. Each such update is first shortened
towards the typical length, by no more than its size allows. The tests then compare these shortened
updates, with one vote for each site. The mean restores the lengths, and is weighted by size.
"""

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.defences.filter import constants
from fl_geomedian.defences.filter.view import View
from fl_geomedian.defences.geometry import Geometry
from fl_geomedian.model.weights import coordinate_median, majority_radius, shares


def allowance(relative_sizes: Floats) -> Floats:
    """How many times the typical length a step may be, given its site's size over the median."""
    return np.asarray(
        np.minimum(relative_sizes, np.sqrt(constants.ALLOWANCE * relative_sizes)).clip(1)
    )


class Sites:
    """One round's sites.

    Attributes
    ----------
    votes, weights
        Each site's share in deciding what is normal, and its share of the mean.
    lengths
        The length of each shortened step, over the typical length.
    spread
        The spread of the shortened updates, in the geometry's own unit.
    view
        The shortened updates. It is only meaningful if the spread is above zero.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.votes, self.n = geometry.weights, len(geometry.weights)
        sizes = geometry.sizes / coordinate_median(geometry.sizes, self.votes)
        self.weights = shares(self.votes * (geometry.sizes / geometry.sizes.max()))

        steps = geometry.updates - geometry.origin
        lengths = np.linalg.norm(steps, axis=1)
        typical = majority_radius(lengths, self.votes)
        relative = np.nan_to_num(lengths / typical)
        self._stretch = np.clip(relative, 1, allowance(sizes))
        self.lengths = relative / self._stretch

        rows, self._median = geometry.rows, geometry.median
        if (self._stretch > 1).any():
            shortened = geometry.origin + steps / self._stretch[:, None]
            rows = np.vstack([shortened, rows[self.n :]])
            self._median = geometry.median_of(shortened)
        rows = rows - self._median @ rows[: self.n]
        self.spread = majority_radius(np.linalg.norm(rows[: self.n], axis=1), self.votes)
        unit = max(self.spread, constants.MIN_SPREAD * typical)
        self._reach = self.spread / unit if unit else 0.0
        self.view = View(np.nan_to_num(rows / unit), self.n)

    def clipping(self, radii: Floats) -> Floats:
        """The factor that brings each update to within its radius of the median."""
        return np.asarray(radii / np.maximum(self.view.distances, radii))

    def mean(self, kept: Floats, clipping: Floats) -> Floats:
        """The coefficients of the updates and the global model in the result.

        The shortened mean is drawn back to within one spread of the median, and then stretched by
        the mean of the sites' own factors. That alone gives the bound, whatever `kept` is.
        """
        weights = reduced(self.weights, kept)
        offsets, stretch = np.zeros(self.n), 1.0
        if weights.any():
            stretch = float(shares(weights) @ self._stretch)
            offsets = shares(weights) * self._stretch / stretch * clipping
        distance = float(np.linalg.norm(offsets @ self.view.rows[: self.n]))
        if distance > self._reach:
            offsets *= self._reach / distance
        of_shortened = offsets + (1 - offsets.sum()) * self._median
        of_updates = stretch * of_shortened / self._stretch
        return np.append(of_updates, 1 - of_updates.sum())


def reduced(weights: Floats, kept: Floats | float) -> Floats:
    """Lower the weights, which sum to one, so that each keeps that fraction of its share.

    A plain product would not do: a site with 90% of the data that kept a tenth of its weight
    would still make up half of the mean.
    """
    others = (1 - weights).clip(1e-12)
    return np.asarray(kept * weights * others / (others + (1 - kept) * weights))
