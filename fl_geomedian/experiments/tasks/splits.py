"""Split the training examples among clients, IID or non-IID."""

import numpy as np

from fl_geomedian.checks.types import Array, Indices


def dirichlet(labels: Array, clients: int, alpha: float, rng: np.random.Generator) -> list[Indices]:
    """Split each class in Dirichlet proportions. A smaller `alpha` gives more heterogeneity."""
    pieces = []
    for label in np.unique(labels):
        examples = rng.permutation(np.flatnonzero(labels == label))
        cuts = np.cumsum(rng.dirichlet(np.full(clients, alpha)))[:-1] * len(examples)
        pieces.append(np.split(examples, cuts.round().astype(int)))
    parts = [np.concatenate(client_pieces) for client_pieces in zip(*pieces, strict=True)]
    for client in range(clients):
        if not len(parts[client]):  # Every client needs at least one example.
            largest = max(range(clients), key=lambda other: len(parts[other]))
            parts[client], parts[largest] = parts[largest][:1], parts[largest][1:]
    return parts


def iid(labels: Array, clients: int, _alpha: float, rng: np.random.Generator) -> list[Indices]:
    """Split the examples into equal parts at random."""
    return np.array_split(rng.permutation(len(labels)), clients)


def by_label(labels: Array, clients: int, _alpha: float, rng: np.random.Generator) -> list[Indices]:
    """Sort by label, and give each client two shards at random (McMahan et al. 2017)."""
    pieces = np.array_split(np.argsort(labels, kind="stable"), 2 * clients)
    pairs = rng.permutation(2 * clients).reshape(clients, 2)
    return [np.append(pieces[a], pieces[b]) for a, b in pairs]


def of_sizes(
    labels: Array, sizes: list[int], alpha: float | None, rng: np.random.Generator
) -> list[Indices]:
    """Draw disjoint parts of exactly these sizes.

    Each part draws its class proportions from a Dirichlet distribution, or is IID if `alpha` is
    None. When a class runs out, the other classes fill the part.
    """
    if sum(sizes) > len(labels):
        raise ValueError(f"sizes add up to {sum(sizes)}, but there are {len(labels)} examples")
    counts = np.bincount(labels)
    unused = np.arange(len(labels))
    parts = []
    for size in sizes:
        # The examples with the shortest exponential waits are a weighted sample.
        waits = rng.exponential(size=len(unused))
        if alpha is not None:
            rates = rng.dirichlet(np.full(len(counts), alpha)).clip(1e-12) / counts.clip(1)
            waits /= rates[labels[unused]]
        drawn = np.argpartition(waits, size - 1)[:size]
        parts.append(rng.permutation(np.sort(unused[drawn])))
        unused = np.delete(unused, drawn)
    return parts


SPLITS = {"dirichlet": dirichlet, "iid": iid, "by-label": by_label}
