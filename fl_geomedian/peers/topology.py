"""The properties of the graph that every peer can compute for itself."""

from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.checks.types import Floats, Indices
from fl_geomedian.peers.graphs import Graph, mixing_matrix, numbered

# Up to this many peers, eigenvalues and distances are computed exactly with dense methods.
_DENSE = 2000


class Topology:
    """A connected graph with its Laplacian I - W. `mixing` is the name of a rule, or W itself."""

    def __init__(self, graph: Graph, mixing: Any = "metropolis") -> None:
        # SciPy is imported here because it is slow to import, and the central solver does not need
        # it.
        from scipy import sparse

        self.graph, self.nodes = numbered(graph)
        self.n = len(self.nodes)
        self.adjacency = nx.to_scipy_sparse_array(self.graph, range(self.n), format="csr")
        matrix: Any = (
            mixing_matrix(self.graph, mixing) if isinstance(mixing, str) else self._checked(mixing)
        )
        self.laplacian: Any = sparse.csr_array(sparse.identity(self.n) - sparse.csr_array(matrix))
        # There is one arc for each direction of each edge, and the arcs are ordered by receiver.
        self.receivers: Indices = np.repeat(np.arange(self.n), np.diff(self.adjacency.indptr))
        self.senders: Indices = self.adjacency.indices.astype(np.intp)

    @cached_property
    def mass(self) -> Floats:
        """Each peer's factor on the smoothing: its total edge weight, scaled to a mean of one."""
        diagonal = self.laplacian.diagonal() if self.n > 1 else np.ones(1)
        return np.asarray(diagonal / diagonal.mean())

    @cached_property
    def _spectrum(self) -> tuple[float, float, Floats]:
        """The mass-scaled Laplacian's second and largest eigenvalues, and its Fiedler vector."""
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
        """The largest eigenvalue of the mass-scaled Laplacian."""
        return self._spectrum[1]

    @property
    def speed(self) -> float:
        """The best rate of consensus: one over the square root of the condition number."""
        return float(np.sqrt(self._spectrum[0] / self.top))

    def edge_cap(self, asked: float | str | None) -> float | None:
        """Validate a cap on one edge's influence, or for "auto" derive one from the graph.

        The cap is in units of one peer's weight. At the median, a group of k peers can exert a
        force of up to k through the edges that leave it. "auto" finds the tightest such cut along
        the Fiedler vector. That cut is saturated only if all its peers push in the same direction,
        whereas every Byzantine peer gains from a larger cap. So the cap is lowered a little from
        there, though not below two over the mean degree.
        """
        if asked is None:
            return None
        if asked != "auto":
            return read_positive(asked, 'edge_cap, if not "auto",')
        if self.n == 1:
            return 1.0
        rank = np.argsort(np.argsort(self._spectrum[2].round(9), kind="stable"))
        steps = np.sign(rank[self.senders] - rank[self.receivers])
        crossing = np.cumsum(np.bincount(rank[self.receivers], steps, self.n))[:-1]
        sizes = np.arange(1, self.n)
        tightest = (np.minimum(sizes, self.n - sizes) / crossing).max()
        degrees = np.diff(self.adjacency.indptr)
        trimmed = min(1.05 * tightest, max(2 / degrees.mean(), tightest - 1 / degrees.mean()))
        return float(max(trimmed, 1.05 / degrees.min()))

    @cached_property
    def diameter(self) -> int:
        """A number of hops within which a message from any peer reaches all others."""
        from scipy.sparse.csgraph import shortest_path

        # Older releases of SciPy accept only 32-bit indices here.
        links = self.adjacency.copy()
        links.indices = links.indices.astype("i4")
        links.indptr = links.indptr.astype("i4")
        if self.n <= _DENSE:
            return int(shortest_path(links, unweighted=True).max())
        return 2 * int(shortest_path(links, unweighted=True, indices=0).max())

    def _checked(self, mixing: Any) -> Floats:
        """Validate a caller's mixing matrix, and return it exactly symmetric and stochastic."""
        matrix = np.asarray(mixing.toarray() if hasattr(mixing, "toarray") else mixing, np.float64)
        if matrix.shape != (self.n, self.n) or not np.isfinite(matrix).all():
            raise ValueError(f"the mixing matrix must be finite and {self.n} by {self.n}")
        stray = (matrix != 0) & (self.adjacency.toarray() == 0) & ~np.eye(self.n, dtype=bool)
        if stray.any():
            a, b = (self.nodes[k] for k in np.argwhere(stray)[0])
            raise ValueError(f"the mixing matrix joins nodes {a!r} and {b!r}, which share no edge")
        if abs(matrix - matrix.T).max() > 1e-9:
            raise ValueError("the mixing matrix is not symmetric")
        excess = abs(matrix.sum(axis=1) - 1)
        if excess.max() > 1e-6:
            raise ValueError(f"row {excess.argmax()} of the mixing matrix does not sum to one")
        matrix = (matrix + matrix.T) / 2
        matrix += np.diag(1 - matrix.sum(axis=1))
        values = np.linalg.eigvalsh(np.eye(self.n) - matrix)
        if (abs(values) < 1e-12).sum() > 1:
            raise ValueError("the null space of I - W must hold the constant vectors alone")
        if values[0] < -1e-12:
            raise ValueError("the mixing matrix has an eigenvalue above one, so mixing diverges")
        return matrix
