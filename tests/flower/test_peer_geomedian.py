import networkx as nx
import pytest

from fl_geomedian import geometric_median
from fl_geomedian.flower import PeerGeoMedian
from tests.support.replies import FAULTS, grid_with, initial, step, vector


@pytest.mark.parametrize(
    ("topology", "parts"),
    [
        ("ring", 1),
        (nx.cycle_graph(7), 2),
        (nx.path_graph([3, 1, 2, 4, 5, 6, 7]), 3),
        (nx.cycle_graph, 1),
        (lambda ids: nx.star_graph(len(ids) - 1), 1),
    ],
)
def test_dropouts_that_split_the_graph_leave_the_median_of_the_rest(topology, parts):
    strategy = PeerGeoMedian(topology=topology)
    result = strategy.start(grid_with(FAULTS["error"], hostile=(1, 5)), initial(), 1)
    expected = geometric_median([step(node) for node in (2, 3, 4, 6, 7)]).median
    assert vector(result.arrays) == pytest.approx(expected, abs=1e-6)
    metrics = result.train_metrics_clientapp[1]
    assert metrics["geomedian-parts"] == parts
    assert metrics["geomedian-bytes"] > metrics["geomedian-exchanges"] * 8 * 16 * 8 > 0
    assert 0 < metrics["geomedian-disagreement"] < 1e-6


@pytest.mark.parametrize(
    ("topology", "words"), [("rign", "'ring'"), (nx.DiGraph([(0, 1)]), "directed"), (3, "graph")]
)
def test_a_bad_topology_fails_at_construction(topology, words):
    with pytest.raises((ValueError, TypeError), match=words):
        PeerGeoMedian(topology=topology)
