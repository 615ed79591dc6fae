"""Peers as threads of this process, still over real sockets."""

import json
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import torch

from fl_geomedian import geometric_median, peer_median
from fl_geomedian.network import NoMajority, Peer
from fl_geomedian.network.config import read_config
from fl_geomedian.network.ledger import Ledger
from fl_geomedian.peers import make_graph
from tests.support.peers import network, update_of


def together(configs, updates, **settings):
    def take_part(config, update):
        with Peer(config, **settings) as peer:
            return peer.aggregate(update)

    with ThreadPoolExecutor(len(configs)) as pool:
        return list(pool.map(take_part, configs, updates))


@pytest.mark.slow
@pytest.mark.parametrize("cap", [None, "auto"])
def test_real_peers_follow_the_in_process_run(tmp_path, cap):
    graph, points = make_graph("random", 7, degree=3), [update_of(k) for k in range(7)]
    points[3] = np.full(40, 1e300)
    results, expected = (
        together(network(tmp_path, graph), points, edge_cap=cap),
        peer_median(points, graph, edge_cap=cap),
    )
    assert {result.exchanges for result in results} == {expected.exchanges}
    assert np.array([result.median for result in results]) == pytest.approx(
        expected.estimates, abs=1e-11
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pds", "relay"])
@pytest.mark.parametrize("kind", [dict, list])
def test_models_keep_their_form_and_a_non_finite_peer_has_no_vote(tmp_path, method, kind):
    states = [
        {
            **{f"w{j}": torch.tensor(update_of(10 * k + j, 3)).float() for j in range(9)},
            "half": torch.tensor(update_of(k, 5)).bfloat16(),
            "count": torch.tensor(2**60 + k),
            "flag": torch.tensor([k > 1]),
        }
        for k in range(4)
    ]
    states[0]["w0"][0] = np.nan
    states[2] = dict(reversed(states[2].items())) if kind is dict else states[2]
    updates = [state if kind is dict else list(state.values()) for state in states]
    results = together(network(tmp_path, make_graph("star", 4)), updates, method=method)
    for result in results:
        torch.testing.assert_close(result.median, geometric_median(updates[1:]).median)
        assert result.missing == ("peer-0",)
    assert kind is list or list(results[2].median) == list(states[2])


@pytest.mark.parametrize("method", ["pds", "relay"])
def test_a_network_of_one(tmp_path, method):
    (result,) = together(network(tmp_path, nx.empty_graph(1)), [update_of(0)], method=method)
    assert result.median == pytest.approx(update_of(0))


def test_relay_sends_each_update_to_each_peer_once(tmp_path):
    updates = [update_of(k, 100_000) for k in range(6)]
    results = together(network(tmp_path, make_graph("complete", 6)), updates, method="relay")
    assert sum(result.bytes_sent for result in results) == pytest.approx(30 * 800_000, rel=0.02)


@pytest.mark.slow
def test_a_pds_peers_memory_does_not_grow_with_the_network(tmp_path):
    vectors = []
    for n in (4, 12):
        configs = network(tmp_path / str(n), make_graph("ring", n))
        updates = [update_of(k, 50_000) for k in range(n)]
        tracemalloc.start()
        together(configs, updates, tol=0, max_exchanges=8)
        vectors.append(tracemalloc.get_traced_memory()[1] / n / updates[0].nbytes)
        tracemalloc.stop()
    assert vectors[1] < min(vectors[0] + 4, 30)


def test_the_ledger_moves_only_on_a_majoritys_signatures(tmp_path):
    configs = network(tmp_path, make_graph("ring", 3))
    together(configs, [update_of(k) for k in range(3)])
    config = read_config(configs[0])
    hellos = list(Ledger(config, "", configs[0].parent).proof.notes)
    fresh = Ledger(config, "", None)
    assert not fresh.advance(0, hellos[:1] * 3)
    assert not fresh.advance(10**9, hellos)
    assert not Ledger(config, "another session", None).advance(0, hellos)
    assert fresh.advance(0, hellos) and fresh.next_round == 1
    (stored,) = configs[0].parent.glob("rounds-*.json")
    stored.write_text(json.dumps({**json.loads(stored.read_text()), "format": 2}))
    with pytest.raises(ValueError, match="format 2"):
        Peer(configs[0])


def test_misuse_is_named(tmp_path):
    (config,) = network(tmp_path, nx.empty_graph(1))
    with pytest.raises(RuntimeError, match="context manager"):
        Peer(config).aggregate([1.0])
    with Peer(config) as peer:
        with pytest.raises(ValueError, match='use the method "relay"'):
            peer.aggregate({"mask": np.ones(10**5, bool)})
        with pytest.raises(OSError, match="cannot listen"):
            Peer(config).__enter__()


def test_relay_keeps_variances_among_the_honest_ones(tmp_path):
    states = [
        {"w": update_of(k), "running_var": np.array([0.01 - 99 * (k == 0)])} for k in range(3)
    ]
    results = together(network(tmp_path, make_graph("ring", 3)), states, method="relay")
    assert results[1].median["running_var"] == [0.01]


def test_both_sides_learn_of_a_mismatch(tmp_path, caplog):
    with pytest.raises(NoMajority):
        together(network(tmp_path, nx.path_graph(2)), [update_of(0), update_of(1, 7)])
    assert caplog.text.count("differs from this peer") == 2
