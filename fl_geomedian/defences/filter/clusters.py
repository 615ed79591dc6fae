"""Find clusters of points that move together, as sparse eigenvectors of their similarity."""

import numpy as np

from fl_geomedian.checks.types import Array, Indices

_STARTS = 24  # A search starts from this many points. More would miss fewer clusters.
_ITERATIONS = 6  # A clear cluster settles in two or three.
_MOST_CLUSTERS = 6  # Colluders who split into more clusters than this do little harm.


def densest_cluster(similarity: Array, most: int) -> tuple[Indices, float]:
    """Up to `most` points, and their density: a member's similarity to the others, summed.

    This is the power method, cut in each step to the largest entries and rounded to 0 or 1.
    """
    n = len(similarity)
    positive, selves, most = np.maximum(similarity, 0), np.diag(similarity), min(most, n)
    promise = np.einsum("ij,ij->i", positive, positive) - np.maximum(selves, 0) ** 2
    starts = np.argsort(-promise, kind="stable")[:_STARTS]
    members = np.zeros((len(starts), n), similarity.dtype)
    members[np.arange(len(starts)), starts] = 1
    for _ in range(_ITERATIONS):
        ties = members @ similarity - members * selves
        density = (members * ties).sum(axis=1) / members.sum(axis=1)
        # A member has no tie to itself. Half of one keeps it from swapping with its neighbours.
        scores = ties + 0.5 * members
        chosen = np.zeros_like(members)
        np.put_along_axis(chosen, np.argpartition(-scores, most - 1)[:, :most], 1, axis=1)
        chosen *= ties >= density[:, None] / 2  # A weaker tie would lower the density.
        before, members = members, np.where(chosen.any(axis=1, keepdims=True), chosen, members)
        if np.array_equal(before, members):
            break
    density = (members * (members @ similarity - selves)).sum(axis=1) / members.sum(axis=1)
    best = int(density.argmax())
    return np.flatnonzero(members[best]), float(density[best])


def leading_clusters(
    similarity: Array, most: int, total: int
) -> tuple[list[tuple[Indices, float]], float]:
    """The densest clusters of up to `most`, `total` points in all, and the density of the next."""
    n, similarity = len(similarity), similarity.astype(np.float32, copy=False)
    clusters: list[tuple[Indices, float]] = []
    left = np.arange(n)
    while len(clusters) < _MOST_CLUSTERS:
        size = min(most, total - n + len(left))
        if size < 2:
            break
        members, density = densest_cluster(similarity, size)
        clusters.append((left[members], density))
        rest = np.delete(np.arange(len(left)), members)
        left, similarity = left[rest], similarity.take(rest, 0).take(rest, 1)
    return clusters, densest_cluster(_recentred(similarity), most)[1]


def _recentred(similarity: Array) -> Array:
    """Cosines about these points' own centre. A cluster that drags the median aligns the rest."""
    means = similarity.mean(axis=1)
    products = similarity - means - means[:, None] + means.mean()
    lengths = np.sqrt(np.diag(products).clip(1e-3))
    return np.asarray((products / lengths / lengths[:, None]).clip(-1, 1))
