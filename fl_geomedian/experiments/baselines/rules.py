"""Baseline aggregators that Flower lacks. Each maps an (n, d) array of updates to one update."""

import numpy as np

from fl_geomedian.checks.types import Floats


class Caf:
    """The covariance bound-agnostic filter (Allouah et al. 2025)."""

    shares: Floats

    def __call__(self, updates: Floats, f: int) -> Floats:
        n = len(updates)
        gram = updates @ updates.T
        weights = np.ones(n)
        smallest_eigenvalue = np.inf
        self.shares = np.full(n, 1 / n)
        while weights.sum() > n - 2 * f:
            kept = np.flatnonzero(weights)
            shares = weights[kept] / weights.sum()
            kept_gram = gram[np.ix_(kept, kept)]
            means = kept_gram @ shares
            roots = np.sqrt(shares)
            centred = kept_gram - means - means[:, None] + shares @ means
            values, axes = np.linalg.eigh(centred * roots * roots[:, None])
            if values[-1] < smallest_eigenvalue:
                smallest_eigenvalue = values[-1]
                self.shares = weights / weights.sum()
            scores = (centred @ (roots * axes[:, -1])) ** 2
            if not scores.max() > 0:
                break
            weights[kept] *= 1 - scores / scores.max()
        return np.asarray(self.shares @ updates)


class CentredClipping:
    """Centred clipping (Karimireddy et al. 2021).

    Starting from the previous aggregate, it steps by the mean of the clipped differences. The
    default radius is the median distance from the centre, which needs no tuning for a task.
    """

    shares: Floats

    def __init__(self, radius: float | None = None, steps: int = 1) -> None:
        self._radius = radius
        self._steps = steps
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


def equal_mean(updates: Floats) -> Floats:
    """Average with equal weights, whatever sizes the clients report."""
    return np.asarray(updates.mean(axis=0))


class NormClipping:
    """Norm clipping (Sun et al. 2019): clip each update, and then average by reported size.

    The bound is the round's median norm, which needs no tuning for a task.
    """

    shares: Floats

    def __call__(self, updates: Floats, num_examples: Floats) -> Floats:
        norms = np.linalg.norm(updates, axis=1)
        bound = max(float(np.median(norms)), 1e-300)
        kept = num_examples * bound / np.maximum(norms, bound)
        self.shares = kept / kept.sum()
        return np.asarray(kept @ updates / num_examples.sum())


class FlTrust:
    """FLTrust (Cao et al. 2021).

    Each update is rescaled to the length of the server's own update, and weighted by its cosine
    similarity with that update. A negative similarity counts as zero.
    """

    shares: Floats

    def __call__(self, updates: Floats, server_update: Floats) -> Floats:
        directions = updates / np.linalg.norm(updates, axis=1, keepdims=True).clip(1e-300)
        trust = (directions @ server_update).clip(0)
        self.shares = trust / (trust.sum() or 1)
        return np.asarray(np.linalg.norm(server_update) * self.shares @ directions)


class Flame:
    """FLAME (Nguyen et al. 2022).

    It averages the main cluster of models, clipped to the median norm, and adds noise.
    """

    shares: Floats

    def __init__(self, seed: int = 0, noise: float = 0.001) -> None:
        self._rng = np.random.default_rng(seed)
        self._noise = noise

    def __call__(self, updates: Floats, model: Floats) -> Floats:
        from sklearn.cluster import HDBSCAN

        n = len(updates)
        models = model + updates
        gram = models @ models.T
        admitted = np.ones(n, bool)
        lengths = np.sqrt(np.diag(gram)).clip(1e-150)
        cosine_distances = (1 - gram / lengths / lengths[:, None]).clip(0)
        if n > 2:
            options = {"metric": "precomputed", "allow_single_cluster": True, "copy": True}
            labels = HDBSCAN(n // 2 + 1, 1, **options).fit_predict(
                (cosine_distances + cosine_distances.T) / 2
            )
            admitted = labels >= 0 if labels.max() >= 0 else admitted
        norms = np.sqrt(np.einsum("ij,ij->i", updates, updates))
        bound = max(float(np.median(norms)), 1e-300)
        kept = admitted * bound / np.maximum(norms, bound)
        self.shares = kept / kept.sum()
        noise = self._rng.normal(0, self._noise * bound, updates.shape[1])
        return np.asarray(kept @ updates / admitted.sum() + noise)
