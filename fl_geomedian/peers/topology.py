"""What every peer can work out from the graph alone."""

from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.checks.types import Floats, Indices
from fl_geomedian.peers.graphs import Graph, mixing_matrix, numbered

_DENSE = 2000  # up to this many peers, spectra and distances are computed in full


class Topology:
    """A connected graph with its Laplacian I - W. `mixing` is a rule's name, or W itself."""

    def __init__(self, graph: Graph, mixing: Any = "metropolis") -> None:
        from scipy import sparse  # slow to import, and of no use to the central solver

        self.graph, self.nodes = numbered(graph)
        self.n = len(self.nodes)
        self.adjacency = nx.to_scipy_sparse_array(self.graph, range(self.n), format="csr")
        matrix: Any = (
            mixing_matrix(self.graph, mixing) if isinstance(mixing, str) else self._checked(mixing)
        )
        self.laplacian: Any = sparse.csr_array(sparse.identity(self.n) - sparse.csr_array(matrix))
        # One arc for each direction of each edge, ordered by the peer that listens.
        self.listeners: Indices = np.repeat(np.arange(self.n), np.diff(self.adjacency.indptr))
        self.speakers: Indices = self.adjacency.indices.astype(np.intp)

    @cached_property
    def mass(self) -> Floats:
        """Each peer's share of the smoothing, with mean one: its weight on its neighbours."""
        own = self.laplacian.diagonal() if self.n > 1 else np.ones(1)
        return np.asarray(own / own.mean())

    @cached_property
    def _spectrum(self) -> tuple[float, float, Floats]:
        """The second and last eigenvalues, and second vector, of the Laplacian over the mass."""
        from scipy.sparse.linalg import eigsh

        if self.n == 1:
            return 1.0, 1.0, np.zeros(1)
        root = self.mass**-0.5
        balanced = self.laplacian.multiply(root).multiply(root[:, None]).tocsc()
        if self.n <= _DENSE:
            values, vectors = np.linalg.eigh(balanced.toarray())
            return float(values[1]), float(values[-1]), root * vectors[:, 1]
        start = np.random.default_rng(0).normal(size=self.n)
        top = eigsh(balanced, k=1, which="LA", v0=start, tol=1e-4)[0][0]
        values, vectors = eigsh(balanced, k=2, sigma=-1e-9, v0=start, tol=1e-4)
        return float(values.max()), 1.001 * float(top), root * vectors[:, values.argmax()]

    @property
    def top(self) -> float:
        """The largest eigenvalue of the Laplacian over the mass."""
        return self._spectrum[1]

    @property
    def speed(self) -> float:
        """One over the square root of its condition number: the best rate of consensus."""
        return float(np.sqrt(self._spectrum[0] / self.top))

    def edge_cap(self, asked: float | str | None) -> float | None:
        """Check a cap on an edge's pull, in votes, or for "auto" choose one from the graph.

        At the median, a group of peers can pull with as many votes as it has members, through the
        edges that leave it. "auto" finds the tightest such cut along the second eigenvector. That
        cut is full only if its peers all pull the same way, while every liar gains from a wider
        cap, so it gives up a little of it, down to two votes over the mean degree.
        """
        if asked is None:
            return None
        if asked != "auto":
            return read_positive(asked, 'edge_cap, if not "auto",')
        if self.n == 1:
            return 1.0
        rank = np.argsort(np.argsort(self._spectrum[2].round(9), kind="stable"))
        steps = np.sign(rank[self.speakers] - rank[self.listeners])
        crossing = np.cumsum(np.bincount(rank[self.listeners], steps, self.n))[:-1]
        sizes = np.arange(1, self.n)
        tightest = (np.minimum(sizes, self.n - sizes) / crossing).max()
        degrees = np.diff(self.adjacency.indptr)
        trimmed = min(1.05 * tightest, max(2 / degrees.mean(), tightest - 1 / degrees.mean()))
        return float(max(trimmed, 1.05 / degrees.min()))

    @cached_property
    def diameter(self) -> int:
        """Hops enough for news from any peer to reach all others."""
        from scipy.sparse.csgraph import shortest_path

        links = self.adjacency.copy()  # older releases of SciPy take only 32-bit indices here
        links.indices, links.indptr = links.indices.astype("i4"), links.indptr.astype("i4")
        if self.n <= _DENSE:
            return int(shortest_path(links, unweighted=True).max())
        return 2 * int(shortest_path(links, unweighted=True, indices=0).max())

    def _checked(self, mixing: Any) -> Floats:
        matrix = np.asarray(mixing.toarray() if hasattr(mixing, "toarray") else mixing, np.float64)
        if matrix.shape != (self.n, self.n) or not np.isfinite(matrix).all():
            raise ValueError(f"the mixing matrix must be finite and {self.n} by {self.n}")
        stray = (matrix != 0) & (self.adjacency.toarray() == 0) & ~np.eye(self.n, dtype=bool)
        if stray.any():
            a, b = (self.nodes[k] for k in np.argwhere(stray)[0])
            raise ValueError(f"the mixing matrix joins nodes {a!r} and {b!r}, which share no edge")
        if abs(matrix - matrix.T).max() > 1e-9:
            raise ValueError("the mixing matrix is not symmetric")
        if (excess := abs(matrix.sum(axis=1) - 1)).max() > 1e-6:
            raise ValueError(f"row {excess.argmax()} of the mixing matrix does not sum to one")
        matrix = (matrix + matrix.T) / 2
        matrix += np.diag(1 - matrix.sum(axis=1))
        values = np.linalg.eigvalsh(np.eye(self.n) - matrix)
        if (abs(values) < 1e-12).sum() > 1:
            raise ValueError("the null space of I - W must hold the constant vectors alone")
        if values[0] < -1e-12:
            raise ValueError("the mixing matrix has an eigenvalue above one, so mixing diverges")
        return matrix
