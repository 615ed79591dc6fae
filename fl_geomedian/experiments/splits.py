"""Deal training examples out to clients."""

import numpy as np

from fl_geomedian.updates.types import Array, Indices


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
