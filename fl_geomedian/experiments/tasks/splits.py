"""Deal training examples out to clients."""

import numpy as np

from fl_geomedian.checks.types import Array, Indices


def dirichlet(labels: Array, clients: int, alpha: float, rng: np.random.Generator) -> list[Indices]:
    """Share each label out in Dirichlet proportions: the smaller `alpha`, the more skewed."""
    pieces = []
    for label in np.unique(labels):
        examples = rng.permutation(np.flatnonzero(labels == label))
        cuts = np.cumsum(rng.dirichlet(np.full(clients, alpha)))[:-1] * len(examples)
        pieces.append(np.split(examples, cuts.round().astype(int)))
    parts = [np.concatenate(own) for own in zip(*pieces, strict=True)]
    for client in range(clients):
        if not len(parts[client]):  # every client must have something to train on
            richest = max(range(clients), key=lambda other: len(parts[other]))
            parts[client], parts[richest] = parts[richest][:1], parts[richest][1:]
    return parts


def iid(labels: Array, clients: int, _alpha: float, rng: np.random.Generator) -> list[Indices]:
    """Equal shares at random."""
    return np.array_split(rng.permutation(len(labels)), clients)


def by_label(labels: Array, clients: int, _alpha: float, rng: np.random.Generator) -> list[Indices]:
    """Sort by label, and deal each client two pieces at random (McMahan et al. 2017)."""
    pieces = np.array_split(np.argsort(labels, kind="stable"), 2 * clients)
    pairs = rng.permutation(2 * clients).reshape(clients, 2)
    return [np.append(pieces[a], pieces[b]) for a, b in pairs]


SPLITS = {"dirichlet": dirichlet, "iid": iid, "by-label": by_label}
