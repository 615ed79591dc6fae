"""Graphs of peers and their mixing matrices."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import networkx as nx
import numpy as np

from fl_geomedian.checks.arguments import read_count, read_number
from fl_geomedian.checks.names import check_name

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Graph: TypeAlias = "nx.Graph[Any]"


def paper_graph(n: int, ratio: float, *, seed: int = 0) -> Graph:
    """Build the paper's random graph: a random tree, with random edges added to it.

    Parameters
    ----------
    n : int
        The number of nodes.
    ratio : float
        The connectivity ratio, at most 1. As in the paper, it is the number of edges divided by n(n
        + 1)/2.
    seed : int
        The seed of the random choices.

    Returns
    -------
    networkx.Graph
        A connected graph on the nodes 0 to n - 1.

    Examples
    --------
    >>> paper_graph(20, 0.2).number_of_edges()
    42
    """
    if read_number(ratio, "ratio") > 1:
        raise ValueError(f"ratio must be at most 1, not {ratio}")
    graph: Graph = nx.empty_graph(read_count(n, "n", 1))
    rng = np.random.default_rng(seed)
    order = rng.permutation(n).tolist()
    graph.add_edges_from((order[k], order[rng.integers(k)]) for k in range(1, n))
    edges = min(round(ratio * n * (n + 1) / 2), n * (n - 1) // 2)
    missing = edges - (n - 1)
    while missing > 0:
        a, b = rng.integers(n, size=2).tolist()
        if a != b and not graph.has_edge(a, b):
            graph.add_edge(a, b)
            missing -= 1
    return graph


def _grid(n: int, _degree: int, _seed: int) -> Graph:
    width = math.isqrt(n - 1) + 1
    graph: Graph = nx.empty_graph(n)
    graph.add_edges_from((k, k + 1) for k in range(n - 1) if (k + 1) % width)
    graph.add_edges_from((k, k + width) for k in range(n - width))
    return graph


def _random_regular(n: int, degree: int, seed: int) -> Graph:
    if n * degree % 2:
        raise ValueError(f"no graph has {n} nodes of degree {degree}: one must be even")
    while True:
        graph: Graph = nx.random_regular_graph(degree, n, seed=seed)
        if nx.is_connected(graph):
            return graph
        seed += 1


TOPOLOGIES: dict[str, Callable[[int, int, int], Graph]] = {
    "ring": lambda n, _degree, _seed: nx.cycle_graph(n),
    "complete": lambda n, _degree, _seed: nx.complete_graph(n),
    "star": lambda n, _degree, _seed: nx.star_graph(n - 1),
    "grid": _grid,
    "random-regular": _random_regular,
    "small-world": lambda n, k, seed: nx.connected_watts_strogatz_graph(n, k, 0.2, seed=seed),
    "random": lambda n, degree, seed: paper_graph(n, degree / (n + 1), seed=seed),
}


def make_graph(topology: str, n: int, *, degree: int = 4, seed: int = 0) -> Graph:
    """Build a connected graph of a named topology.

    Parameters
    ----------
    topology : str
        One of "ring", "complete", "star" and "grid", or of the random topologies "random-regular",
        "small-world" and "random". The last is that of `paper_graph`.
    n : int
        The number of nodes.
    degree : int
        The mean number of neighbours in a random topology.
    seed : int
        The seed that generates a random topology.

    Returns
    -------
    networkx.Graph
        A connected graph on the nodes 0 to n - 1.

    Examples
    --------
    >>> sorted(make_graph("ring", 5)[0])
    [1, 4]
    """
    build = TOPOLOGIES[check_name(topology, TOPOLOGIES, "topology")]
    read_count(degree, "degree", 2)
    if read_count(n, "n", 1) <= 2:
        build = TOPOLOGIES["complete"]
    return build(n, min(degree, n - 1), seed)


def numbered(graph: Graph, *, connected: bool = True) -> tuple[Graph, list[Any]]:
    """Validate a graph. Return a simple copy on nodes 0 to n - 1, and the original labels."""
    if not isinstance(graph, nx.Graph):
        raise TypeError(f"graph must be a networkx graph, as from make_graph, not {graph!r:.40}")
    if graph.is_directed():
        raise ValueError("the graph is directed, but links are two-way: use to_undirected()")
    if not len(graph):
        raise ValueError("the graph has no nodes")
    nodes = list(range(len(graph))) if set(graph) == set(range(len(graph))) else list(graph)
    if connected and not nx.is_connected(graph):
        reached = nx.node_connected_component(graph, nodes[0])
        stray = next(node for node in nodes if node not in reached)
        raise ValueError(
            f"the graph is disconnected, in {nx.number_connected_components(graph)} parts: "
            f"no path joins node {nodes[0]!r} to node {stray!r}"
        )
    index = {node: number for number, node in enumerate(nodes)}
    simple: Graph = nx.empty_graph(len(nodes))
    simple.add_edges_from((index[a], index[b]) for a, b in graph.edges() if a != b)
    return simple, nodes


def mixing_matrix(graph: Graph, rule: str = "metropolis") -> "csr_array[np.float64]":
    """Build the symmetric, doubly stochastic mixing matrix W of a graph.

    Parameters
    ----------
    graph : networkx.Graph
        A connected, undirected graph.
    rule : str
        "metropolis" for Metropolis-Hastings weights, or "max-degree" for the same weight on every
        edge.

    Returns
    -------
    scipy.sparse.csr_array
        The n by n matrix, whose off-diagonal entries are zero except on the edges.

    Examples
    --------
    >>> mixing_matrix(make_graph("complete", 2)).toarray().tolist()
    [[0.5, 0.5], [0.5, 0.5]]
    """
    from scipy.sparse import csr_array

    check_name(rule, ("metropolis", "max-degree"), "mixing rule")
    graph, nodes = numbered(graph)
    n = len(nodes)
    first, second = np.array(graph.edges(), np.intp).reshape(-1, 2).T
    # Each edge appears once in each direction.
    rows = np.append(first, second)
    columns = np.append(second, first)
    diagonal = np.arange(n)
    degrees = np.bincount(rows, minlength=n)
    if rule == "max-degree":
        degrees[:] = degrees.max()
    weights = 1 / (1 + np.maximum(degrees[rows], degrees[columns]))
    values = np.append(weights, 1 - np.bincount(rows, weights, minlength=n))
    return csr_array(
        (values, (np.append(rows, diagonal), np.append(columns, diagonal))), shape=(n, n)
    )
