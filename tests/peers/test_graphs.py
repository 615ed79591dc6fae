import networkx as nx
import numpy as np
import pytest

from fl_geomedian import geometric_median, peer_median
from fl_geomedian.peers import make_graph, mixing_matrix, paper_graph
from fl_geomedian.peers.graphs import TOPOLOGIES
from fl_geomedian.peers.topology import Topology

POINTS = np.random.default_rng(0).normal(size=(4, 5))


@pytest.mark.parametrize("name", TOPOLOGIES)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 7, 20])
@pytest.mark.parametrize("rule", ["metropolis", "max-degree"])
def test_named_graphs_give_matrices_with_the_papers_properties(name, n, rule):
    graph = make_graph(name, n)
    assert sorted(graph) == list(range(n))
    matrix = mixing_matrix(graph, rule).toarray()
    assert np.array_equal(matrix != 0, nx.to_numpy_array(graph, range(n)) + np.eye(n) != 0)
    assert np.array_equal(matrix, matrix.T)
    assert matrix.sum(axis=1) == pytest.approx(1)
    assert np.linalg.matrix_rank(np.eye(n) - matrix, tol=1e-9) == n - 1


def test_the_two_rules():
    path = nx.Graph([(0, 1), (1, 2), (2, 3), (2, 4)])
    assert mixing_matrix(path).toarray()[1] == pytest.approx([1 / 3, 5 / 12, 1 / 4, 0, 0])
    assert mixing_matrix(path, "max-degree").toarray()[1] == pytest.approx([0.25, 0.5, 0.25, 0, 0])


def test_the_papers_graph_has_its_ratio():
    assert paper_graph(100, 0.1).number_of_edges() == 505
    assert nx.is_tree(paper_graph(30, 0))


def test_sparse_spectrum_agrees_with_the_dense_one(monkeypatch):
    graph = make_graph("small-world", 80)
    dense = Topology(graph)
    speed, diameter = dense.speed, dense.diameter
    monkeypatch.setattr("fl_geomedian.peers.topology._DENSE", 10)
    assert Topology(graph).speed == pytest.approx(speed, rel=1e-2)
    assert diameter <= Topology(graph).diameter <= 2 * diameter


def test_own_matrix_any_labels_and_parallel_edges():
    graph = nx.MultiGraph([("a", "b"), ("a", "b"), ("b", "c"), ("c", "d"), ("d", "d")])
    matrix = np.eye(4) - 0.2 * nx.laplacian_matrix(nx.path_graph(4)).toarray()
    result = peer_median(POINTS, graph, mixing=matrix)
    assert result.median == pytest.approx(geometric_median(POINTS).median, abs=1e-5)


def test_point_i_sits_on_node_i_whatever_the_order_of_insertion():
    early = [
        peer_median(POINTS, nx.Graph(edges), tol=0, max_exchanges=2).estimates
        for edges in ([(0, 1), (1, 2), (2, 3)], [(2, 1), (3, 2), (1, 0)])
    ]
    assert early[0] == pytest.approx(early[1])


PATH = nx.path_graph(4)


@pytest.mark.parametrize(
    ("graph", "mixing", "words"),
    [
        (nx.Graph([(0, 1), (2, 3)]), "metropolis", "disconnected.*node 0 to node 2"),
        (nx.DiGraph(PATH), "metropolis", "directed"),
        (nx.path_graph(3), "metropolis", "4 points, but the graph has 3"),
        (PATH, "metropolys", "Did you mean 'metropolis'"),
        (PATH, np.full((4, 4), 0.25), "nodes 0 and 2, which share no edge"),
        (PATH, np.eye(4) + np.eye(4, k=1), "not symmetric"),
        (PATH, 0.5 * np.eye(4), "does not sum to one"),
        (PATH, np.eye(4), "null space"),
        (PATH, np.eye(3), "4 by 4"),
    ],
)
def test_faults_are_named(graph, mixing, words):
    with pytest.raises(ValueError, match=words):
        peer_median(POINTS, graph, mixing=mixing)
