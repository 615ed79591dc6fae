"""Rival aggregators that Flower lacks, each from an (n, d) array of updates to one update."""

import numpy as np

from fl_geomedian.checks.types import Floats


class Caf:
    """The covariance bound-agnostic filter (Allouah et al. 2025)."""

    shares: Floats

    def __call__(self, updates: Floats, f: int) -> Floats:
        n, gram = len(updates), updates @ updates.T
        weights, least, self.shares = np.ones(n), np.inf, np.full(n, 1 / n)
        while weights.sum() > n - 2 * f:
            kept = np.flatnonzero(weights)
            shares, own = weights[kept] / weights.sum(), gram[np.ix_(kept, kept)]
            means, roots = own @ shares, np.sqrt(shares)
            centred = own - means - means[:, None] + shares @ means
            values, axes = np.linalg.eigh(centred * roots * roots[:, None])
            if values[-1] < least:
                least, self.shares = values[-1], weights / weights.sum()
            scores = (centred @ (roots * axes[:, -1])) ** 2
            if not scores.max() > 0:
                break
            weights[kept] *= 1 - scores / scores.max()
        return np.asarray(self.shares @ updates)


class CentredClipping:
    """Karimireddy et al. 2021: from the last result, steps by the mean of clipped differences.

    With no `radius`, it is the median distance from the centre, which needs no tuning to a task.
    """

    shares: Floats

    def __init__(self, radius: float | None = None, steps: int = 1) -> None:
        self._radius, self._steps = radius, steps
        self._centre: Floats | float = 0.0

    def __call__(self, updates: Floats) -> Floats:
        for _ in range(self._steps):
            differences = updates - self._centre
            distances = np.sqrt(np.einsum("ij,ij->i", differences, differences))
            radius = max(self._radius or float(np.median(distances)), 1e-300)
            kept = radius / np.maximum(distances, radius)
            self._centre = self._centre + kept @ differences / len(updates)
        self.shares = kept / kept.sum()
        return np.asarray(self._centre)


class Flame:
    """Nguyen et al. 2022: the main cluster of models, clipped to the median norm, and noise."""

    shares: Floats

    def __init__(self, seed: int = 0, noise: float = 0.001) -> None:
        self._rng, self._noise = np.random.default_rng(seed), noise

    def __call__(self, updates: Floats, model: Floats) -> Floats:
        from sklearn.cluster import HDBSCAN

        n, models = len(updates), model + updates
        gram, admitted = models @ models.T, np.ones(n, bool)
        lengths = np.sqrt(np.diag(gram)).clip(1e-150)
        gaps = (1 - gram / lengths / lengths[:, None]).clip(0)
        if n > 2:
            options = {"metric": "precomputed", "allow_single_cluster": True, "copy": True}
            labels = HDBSCAN(n // 2 + 1, 1, **options).fit_predict((gaps + gaps.T) / 2)
            admitted = labels >= 0 if labels.max() >= 0 else admitted
        norms = np.sqrt(np.einsum("ij,ij->i", updates, updates))
        bound = max(float(np.median(norms)), 1e-300)
        kept = admitted * bound / np.maximum(norms, bound)
        self.shares = kept / kept.sum()
        noise = self._rng.normal(0, self._noise * bound, updates.shape[1])
        return np.asarray(kept @ updates / admitted.sum() + noise)
