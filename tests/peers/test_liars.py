import networkx as nx
import numpy as np
import pytest

from fl_geomedian import geometric_median, peer_median
from fl_geomedian.experiments.attacks.liars import dissensus, steady_pull
from fl_geomedian.peers import make_graph
from tests.support.problems import spread


def worst_honest_error(seed, lie, offset=0, **options):
    rng, graph = np.random.default_rng(seed), make_graph("random-regular", 20, degree=8, seed=seed)
    points, liars = offset + rng.normal(size=(20, 30)), rng.choice(20, 4, replace=False).tolist()
    honest = np.delete(points, liars, axis=0)
    points[liars] = options.pop("held", points[liars])
    lies = dict.fromkeys(liars, lie(graph, liars, rng))
    result = peer_median(points, graph, liars=lies, tol=0, **options)
    median = geometric_median(honest).median
    errors = np.linalg.norm(np.delete(result.estimates, liars, axis=0) - median, axis=1)
    return errors.max() / spread(honest, median)


LIES = {
    "steady pull": lambda graph, liars, rng: steady_pull(np.full(30, 1e300)),
    "dissensus": lambda graph, liars, rng: dissensus(graph, liars),
    "strong dissensus": lambda graph, liars, rng: dissensus(graph, liars, 100),
    "noise": lambda graph, liars, rng: lambda *_: 1e20 * rng.normal(size=30),
}


@pytest.mark.slow
@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("data", [{}, {"offset": 1e4, "held": 1e30}])
def test_capped_edges_keep_honest_peers_within_twice_the_spread(lie, seed, data):
    assert worst_honest_error(seed, LIES[lie], edge_cap="auto", **data) <= 2


def test_without_caps_a_liar_moves_everyone():
    assert worst_honest_error(0, LIES["steady pull"], max_exchanges=100) > 1e6


@pytest.mark.parametrize("cap", [None, "auto"])
def test_non_finite_messages_are_dropped(cap):
    def silent(*_):
        return steady_pull(np.full(30, np.nan))

    assert worst_honest_error(0, silent, edge_cap=cap, max_exchanges=200) < 1e-6


@pytest.mark.parametrize(
    "graph",
    [
        *(make_graph(name, 20) for name in ("ring", "star", "random-regular", "complete")),
        nx.barbell_graph(10, 0),
    ],
)
def test_the_chosen_cap_leaves_the_median_exact(graph):
    points = np.random.default_rng(0).normal(size=(20, 30))
    points[:9] += 5  # two camps, which a bridge has to reconcile
    result, median = peer_median(points, graph, edge_cap="auto"), geometric_median(points).median
    assert result.converged
    assert result.estimates == pytest.approx(np.tile(median, (20, 1)), abs=1e-5)


def test_a_cap_that_binds_is_not_called_converged():
    points = np.random.default_rng(0).normal(size=(8, 30))
    with pytest.warns(RuntimeWarning, match="not within tol"):
        assert not peer_median(points, make_graph("ring", 8), edge_cap=0.1).converged
