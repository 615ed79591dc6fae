import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from fl_geomedian import geometric_median, peer_median
from fl_geomedian.peers import make_graph
from fl_geomedian.peers.control import Control
from fl_geomedian.peers.graphs import TOPOLOGIES
from fl_geomedian.peers.pds import PdsIteration
from fl_geomedian.peers.topology import Topology
from tests.support.problems import norm, spread, unit


def cloud(n, d, seed=0):
    return np.random.default_rng(seed).uniform(0, 10, (n, d))


def worst_error(result, points, weights=None):
    median = geometric_median(points, weights, tol=1e-12).median
    return max(norm(estimate - median) for estimate in result.estimates) / spread(points, median)


CASES = {
    "clean": lambda b: b,
    "tiny": lambda b: 1e-300 * b,
    "huge": lambda b: 1e300 * b,
    "offset": lambda b: b + 1e9,
    "far minority": lambda b: np.vstack([np.full_like(b[:5], 1e30), b[5:]]),
    "farthest minority": lambda b: np.vstack([np.full_like(b[:7], -1.7e308), b[7:]]),
    "colluders": lambda b: np.vstack([[b.mean(0) - 1.5 * b.std(0)] * 5, b[5:]]),
    "median on a point": lambda b: np.vstack([[b[5:].mean(0)] * 5, b[5:]]),
    "mixed scales": lambda b: (b - 5) * np.geomspace(1e-2, 1e2, len(b))[:, None],
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("topology", ["ring", "star", "small-world"])
@pytest.mark.parametrize("d", [3, 200])
def test_it_converges_with_nothing_tuned(case, topology, d):
    points = CASES[case](cloud(15, d))
    result = peer_median(points, make_graph(topology, 15))
    assert result.converged
    assert worst_error(result, points) <= 2e-6


@settings(max_examples=40)
@given(
    st.integers(0, 2**32),
    st.sampled_from(list(TOPOLOGIES)),
    st.integers(3, 25),
    st.sampled_from([2, 5, 80]),
    st.sampled_from([1e-3, 1e-6, 1e-10]),
)
def test_converged_means_within_about_tol(seed, topology, n, d, tol):
    points, weights = cloud(n, d, seed), np.random.default_rng(seed).uniform(0.2, 1, n)
    result = peer_median(points, make_graph(topology, n, seed=seed), weights=weights, tol=tol)
    assert result.converged
    assert worst_error(result, points, weights) <= 3 * tol


def test_it_says_so_when_exchanges_run_out():
    with pytest.warns(RuntimeWarning, match="after 20 exchanges"):
        assert not peer_median(cloud(20, 5), make_graph("ring", 20), max_exchanges=20).converged


@pytest.mark.parametrize("start", [None, np.full(4, 1e30)])
def test_one_or_two_peers_and_a_majority_on_one_point(start):
    points = cloud(7, 4)
    alone = peer_median(points[:1], nx.empty_graph(1), start=start)
    assert alone.converged
    assert alone.median == pytest.approx(points[0])
    pair = peer_median(points[:2], nx.path_graph(2), start=start)
    assert pair.converged
    assert pair.distances.sum() == pytest.approx(norm(points[0] - points[1]))
    assert pair.disagreement < 1e-5
    points[:4] = points[0]
    most = peer_median(points, make_graph("ring", 7), start=start)
    assert most.converged
    assert most.estimates == pytest.approx(np.tile(points[0], (7, 1)), abs=1e-9)


def test_a_start_that_is_the_median_needs_no_exchange():
    points = np.array([[1.0, 2], [1, 2], [9, 9]])
    result = peer_median(points, nx.path_graph(3), start=points[0])
    assert (result.converged, result.exchanges, result.median.tolist()) == (True, 0, [1, 2])


@pytest.mark.parametrize("d", [3, 100])
def test_a_non_finite_peer_relays_with_no_vote(d):
    points = cloud(8, d)
    points[0, 1] = np.nan  # the hub, through which everything passes
    with pytest.warns(RuntimeWarning, match="no vote: 0"):
        result = peer_median(points, make_graph("star", 8))
    assert result.excluded == (0,)
    assert worst_error(result, points[1:]) <= 2e-6


def test_state_dicts():
    states = [
        {"w": torch.tensor(row, dtype=torch.float32).reshape(5, 8), "n": torch.tensor(k)}
        for k, row in enumerate(cloud(5, 40))
    ]
    result, central = (
        peer_median(states, nx.cycle_graph(5), start=states[0]),
        geometric_median(states),
    )
    assert len(result.estimates) == 5
    for estimate in [result.median, *result.estimates]:
        torch.testing.assert_close(estimate, central.median, rtol=0, atol=1e-4)


@pytest.mark.parametrize("hops", [1, 2, 5, 9, 10])
def test_news_travels_one_hop_an_exchange(hops):
    # Peer 0 is `hops + 1` away from the turned vector.
    points, graph = cloud(12, 6), nx.path_graph(12)
    turned = points.copy()
    turned[hops + 1] = norm(points[hops + 1]) * unit(np.array([1.0, -1, 1, -1, 1, -1]))

    def first_peer(data, exchanges):
        return peer_median(data, graph, tol=0, max_exchanges=exchanges).estimates[0]

    assert first_peer(turned, hops) == pytest.approx(first_peer(points, hops), abs=1e-11)
    assert norm(first_peer(turned, hops + 1) - first_peer(points, hops + 1)) > 1e-9


def test_the_span_follows_the_peer_by_peer_run_exchange_for_exchange():
    points, weights, graph = cloud(9, 300), np.linspace(1, 2, 9), make_graph("random", 9)
    points[2] = 1e30
    trace = []
    peer_median(
        points, graph, weights=weights, callback=lambda state: trace.append(state.estimates)
    )

    topology, reaches = Topology(graph), np.linalg.norm(points, axis=1)
    controls = [Control(topology, weights, reaches, 10, 1e-6) for _ in points]
    scale, mixing = controls[0].unit, topology.laplacian.toarray()
    peers = [
        PdsIteration(control, np.array([i]), points[i : i + 1] / scale, np.zeros(300))
        for i, control in enumerate(controls)
    ]
    reports = None
    for exchange, expected in enumerate(trace, 1):
        assert not any(control.finished for control in controls)
        sent = [peer.estimates for peer in peers]
        for i, peer in enumerate(peers):
            peer.receive(sum(mixing[i, j] * (sent[j] - sent[i]) for j in graph[i]))
        assert scale * np.vstack([p.estimates for p in peers]) == pytest.approx(expected, abs=1e-9)
        if exchange % topology.diameter == 0:
            for control in controls if reports is not None else []:
                control.renew(reports)
            reports = np.vstack([peer.report() for peer in peers])
    assert all(control.finished for control in controls)
