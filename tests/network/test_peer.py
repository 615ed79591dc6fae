"""Peers as threads of this process, still over real sockets."""

import json
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import torch

from fl_geomedian import geometric_median, peer_median
from fl_geomedian.network import NoMajority, Peer
from fl_geomedian.network.protocol.ledger import Ledger
from fl_geomedian.network.setup import change_peers
from fl_geomedian.peers import make_graph
from tests.support.peers import network, update_of
from tests.support.processes import free_ports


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
    for result in results:  # the first round's leader proposes its own estimate
        assert result.certified and result.median == pytest.approx(expected.estimates[0], abs=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pds", "relay"])
@pytest.mark.parametrize("kind", [dict, list])
def test_models_keep_their_form_and_a_non_finite_peer_has_no_vote(tmp_path, caplog, method, kind):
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
    assert caplog.text.count("peer-0: its update is not finite") == 4
    assert [record.code for record in caplog.records].count("peer-update-not-finite") == 4
    assert kind is list or list(results[2].median) == list(states[2])


@pytest.mark.parametrize("method", ["pds", "relay"])
def test_a_network_of_one(tmp_path, method):
    (result,) = together(network(tmp_path, nx.empty_graph(1)), [update_of(0)], method=method)
    assert result.median == pytest.approx(update_of(0))


def test_bytes_sent_counts_the_update(tmp_path):
    """Of two peers, neither can finish before the other has its update."""
    updates = [update_of(k, 200_000) for k in range(2)]
    results = together(network(tmp_path, nx.path_graph(2)), updates, method="relay")
    assert [result.bytes_sent for result in results] == pytest.approx([1_600_000] * 2, rel=0.02)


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


def train(configs, rounds, **settings):
    """Each peer's first model, and its last result."""

    def take_part(number, config):
        with Peer(config, **{"method": "relay", **settings}) as peer:
            first = model = peer.join({"w": update_of(number), "count": np.array(0)})
            for _ in range(rounds):
                result = peer.advance({"w": model["w"] + update_of(number), "count": np.array(1)})
                model = result.model
            return first["w"].tobytes(), model["w"].tobytes(), result.round, result.certified

    with ThreadPoolExecutor(len(configs)) as pool:
        (same,) = set(pool.map(take_part, range(len(configs)), configs))
    return same


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"method": "pds"}, {"num_malicious_nodes": 1, "spectral_filter": True}]
)
def test_a_run_resumes_even_with_a_peer_that_lost_its_files(tmp_path, settings):
    configs = network(tmp_path, make_graph("ring", 4), tolerate=1)
    first, last, number, certified = train(configs, 2, **settings)
    assert np.frombuffer(first).std() > 0.8 and (number, certified) == (2, True)
    next(configs[1].parent.glob("rounds-*.json")).unlink()
    next(configs[2].parent.glob("result-*.bin")).write_bytes(b"damaged")
    resumed, _, number, _ = train(configs, 1, **settings)
    assert (resumed, number) == (last, 3)


def test_a_change_of_members_keeps_the_model_and_the_count(tmp_path):
    configs = network(tmp_path / "old", make_graph("ring", 4), tolerate=1)
    _, last, _, _ = train(configs, 1)
    graph = nx.relabel_nodes(nx.cycle_graph(4), {3: 4})
    addresses = {"peer-4": f"127.0.0.1:{free_ports(1)[0]}"}
    *kept, new = change_peers(configs[0], tmp_path / "new", graph, addresses=addresses)
    for path, old in zip(kept, configs, strict=False):
        shutil.copy(path, old)
    resumed, _, number, _ = train([*configs[:3], new], 1)
    assert (resumed, number) == (last, 2)


@pytest.mark.slow
def test_a_bare_majority_and_a_missed_round_are_told(tmp_path):
    configs, updates = network(tmp_path, nx.complete_graph(5)), [*map(update_of, range(5))]
    with pytest.warns(UserWarning, match="not certified.*State tolerate"):
        results = together(configs[:3], updates, method="relay", timeout=2)
    assert not any(result.certified for result in results)
    with pytest.warns(UserWarning, match="missed 1 round"):
        results = together(configs, updates, method="relay")
    assert all(result.certified and result.round == 1 for result in results)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 4}, "format 4"),
        ({"decision": [1]}, "is damaged"),
        ({"offered_since": "x"}, "is damaged"),
    ],
)
def test_a_ledger_that_cannot_be_read(tmp_path, change, cause):
    configs = network(tmp_path, nx.empty_graph(1))
    together(configs, [update_of(0)])
    (stored,) = configs[0].parent.glob("rounds-*.json")
    stored.write_text(json.dumps(json.loads(stored.read_text()) | change))
    with pytest.raises(ValueError, match=cause):
        Peer(configs[0])


def test_a_ledger_need_not_name_the_last_update(tmp_path):
    configs = network(tmp_path, nx.empty_graph(1))
    together(configs, [update_of(0)])
    (stored,) = configs[0].parent.glob("rounds-*.json")
    kept = {k: v for k, v in json.loads(stored.read_text()).items() if "offered" not in k}
    stored.write_text(json.dumps(kept | {"attempt": 1, "view": 0}))
    (result,) = together(configs, [update_of(1)])
    assert (result.round, result.missing) == (1, ()) and result.median == pytest.approx(
        update_of(1)
    )


def test_a_model_that_was_not_used_is_missing(tmp_path, caplog, monkeypatch):
    with Peer(network(tmp_path, nx.empty_graph(1))[0]) as peer:
        assert not peer.advance(peer.join(np.ones(2))).missing and not caplog.text
        monkeypatch.setattr(Ledger, "offered_since", property(lambda _: 9, lambda *_: None), False)
        assert peer.advance(np.ones(2)).missing == ("peer-0",)
    assert "too late for round 2, which holds an earlier one" in caplog.text


def test_misuse_is_named(tmp_path):
    (config,) = network(tmp_path, nx.empty_graph(1))
    with pytest.raises(RuntimeError, match="context manager"):
        Peer(config).aggregate([1.0])
    with Peer(config) as peer:
        with pytest.raises(RuntimeError, match="call join"):
            peer.advance([1.0])
        peer.join(np.ones(2))
        with pytest.raises(ValueError, match="use advance"):
            peer.aggregate(np.ones(2))
        with pytest.raises(ValueError, match="other keys, shapes"):
            peer.join(np.ones(3))
        with pytest.raises(OSError, match="cannot listen"):
            Peer(config).__enter__()


def test_relay_keeps_variances_among_the_honest_ones(tmp_path):
    states = [
        {"w": update_of(k), "running_var": np.array([0.01 - 99 * (k == 0)])} for k in range(3)
    ]
    results = together(network(tmp_path, make_graph("ring", 3)), states, method="relay")
    assert results[1].median["running_var"] == [0.01]


@pytest.mark.slow
def test_a_mismatch_is_named(tmp_path, caplog):
    with pytest.raises(NoMajority):
        together(network(tmp_path, nx.path_graph(2)), [update_of(0), update_of(1, 7)])
    assert caplog.text.count("differs from this peer in the update's keys, shapes or dtypes") == 2


@pytest.mark.slow
def test_long_models_go_by_a_few_sums_and_their_statistics_by_value(tmp_path):
    def take_part(number, config):
        def model(start, scale):
            parts = {f"w{j}": start[f"w{j}"] + scale * steps[number][j] for j in range(3)}
            return parts | {"running_var": np.full(5000, 0.01 - 99 * (number == 0), np.float32)}

        with Peer(config) as peer:
            first = peer.join(model({f"w{j}": np.float32(1) for j in range(3)}, 0))
            return peer.advance(model(first, 1e30 if number == 0 else 1))

    steps = [update_of(k, (3, 500_001)).astype(np.float32) for k in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(take_part, range(4), network(tmp_path, make_graph("ring", 4))))
    median = geometric_median([1e30 * steps[0], *steps[1:]], tol=1e-9).median
    for result in results:
        found = np.array([result.model[f"w{j}"] for j in range(3)]) - 1
        assert result.certified and result.converged and result.model["running_var"].min() > 0
        assert np.linalg.norm(found - median) < 1e-5 * np.linalg.norm(steps[1] - median)
    assert np.mean([result.bytes_sent for result in results]) < 4 * steps[0].nbytes
