"""Find groups of points that move together: sparse leading eigenvectors of their likeness."""

import numpy as np

from fl_geomedian.checks.types import Array, Indices

_STARTS = 24  # points from which a search starts. More would miss fewer groups, at more cost
_ITERATIONS = 6  # a clear group settles in two or three
_MOST_GROUPS = 6  # more would catch colluders who split further, who then do little harm


def densest_group(likeness: Array, most: int) -> tuple[Indices, float]:
    """Up to `most` points, and their density: a member's likeness to the others, summed.

    This is the power method, cut in each step to the largest entries and rounded to 0 or 1.
    """
    n = len(likeness)
    positive, selves, most = np.maximum(likeness, 0), np.diag(likeness), min(most, n)
    promise = np.einsum("ij,ij->i", positive, positive) - np.maximum(selves, 0) ** 2
    starts = np.argsort(-promise, kind="stable")[:_STARTS]
    members = np.zeros((len(starts), n), likeness.dtype)
    members[np.arange(len(starts)), starts] = 1
    for _ in range(_ITERATIONS):
        ties = members @ likeness - members * selves
        density = (members * ties).sum(axis=1) / members.sum(axis=1)
        # A member has no tie to itself. Half of one keeps it from swapping with its neighbours.
        scores = ties + 0.5 * members
        chosen = np.zeros_like(members)
        np.put_along_axis(chosen, np.argpartition(-scores, most - 1)[:, :most], 1, axis=1)
        chosen *= ties >= density[:, None] / 2  # a weaker one would lower the density
        before, members = members, np.where(chosen.any(axis=1, keepdims=True), chosen, members)
        if np.array_equal(before, members):
            break
    density = (members * (members @ likeness - selves)).sum(axis=1) / members.sum(axis=1)
    best = int(density.argmax())
    return np.flatnonzero(members[best]), float(density[best])


def leading_groups(
    likeness: Array, most: int, total: int
) -> tuple[list[tuple[Indices, float]], float]:
    """The densest groups of up to `most`, `total` points in all, and the density of the next."""
    n, groups = len(likeness), list[tuple[Indices, float]]()
    left, likeness = np.arange(n), likeness.astype(np.float32, copy=False)  # twice as fast
    while (size := min(most, total - n + len(left))) > 1 and len(groups) < _MOST_GROUPS:
        members, density = densest_group(likeness, size)
        groups.append((left[members], density))
        rest = np.delete(np.arange(len(left)), members)
        left, likeness = left[rest], likeness.take(rest, 0).take(rest, 1)
    return groups, densest_group(_recentred(likeness), most)[1]


def _recentred(likeness: Array) -> Array:
    """Cosines about these points' own centre. A group that drags the median aligns the rest."""
    means = likeness.mean(axis=1)
    products = likeness - means - means[:, None] + means.mean()
    lengths = np.sqrt(np.diag(products).clip(1e-3))
    return np.asarray((products / lengths / lengths[:, None]).clip(-1, 1))
