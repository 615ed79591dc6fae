"""Real processes on loopback that die, stall, come late or send what they should not."""

import os
import signal
import time

import grpc
import networkx as nx
import pytest

from fl_geomedian.network.config import read_config
from fl_geomedian.network.transport.identity import TLS_NAME
from fl_geomedian.peers import make_graph
from tests.support.peers import Processes, median_of, network, one_round

RING, SHORT = make_graph("ring", 5), {"timeout": 3}
DEADLINE = 20  # half goes on waiting for a peer, and the rest must do for a round on a busy machine
both_methods = pytest.mark.parametrize("method", ["pds", "relay"])


def assert_median_of(peers, results, total=5):
    for result in results:
        assert result.get("median") == pytest.approx(median_of(peers), abs=1e-4), result
        assert result["missing"] == [f"peer-{k}" for k in range(total) if k not in peers]
        assert result["converged"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "trick"), [("pds", "absent"), ("pds", "killed"), ("relay", "frozen")]
)
def test_the_rest_finish_with_the_same_bits(tmp_path, method, trick):
    results = one_round(tmp_path, RING, {2: trick}, method=method, **SHORT)
    assert_median_of([k for k in range(5) if f"peer-{k}" not in results[0]["missing"]], results)
    assert set(results[0]["missing"]) <= {"peer-2"}
    assert all(r["median"] == results[0]["median"] and r["certified"] for r in results)


@pytest.mark.slow
def test_a_part_without_a_majority_returns_no_model(tmp_path):
    *most, alone = one_round(tmp_path, nx.path_graph(6), {4: "absent"}, **SHORT)
    assert_median_of([0, 1, 2, 3], most, total=6)
    assert alone["error"] == "NoMajority"
    assert "Missing: peer-0, peer-1, peer-2, peer-3" in alone["message"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trick", "reason"),
    [
        ("forged_size", "wrong size"),
        ("malformed", "malformed"),
        ("oversize", "too large"),
        ("pulse_flood", "floods"),
        ("message_flood", "did not come"),
    ],
)
def test_a_bad_neighbour_is_refused_in_bounded_memory(tmp_path, trick, reason):
    results = one_round(tmp_path, RING, {0: trick}, method="relay", deadline=DEADLINE, **SHORT)
    assert_median_of([1, 2, 3, 4], results)
    assert reason in results[0]["log"][0] and "peer-0" in results[0]["log"][0]
    assert results[0]["grown_mb"] < results[1]["grown_mb"] + 60  # the second never meets it


def test_ctrl_c_ends_a_peer_that_waits(tmp_path):
    with Processes(network(tmp_path, RING), timeout=600) as peers:
        peers.launch(0)
        peers.ready([0])
        peers.go([0])
        os.kill(peers.running[0].pid, signal.SIGINT)
        peers.running[0].join(60)
        assert peers.running[0].exitcode == 1


def test_strangers_and_plain_text_are_refused(tmp_path):
    configs = network(tmp_path / "ours", nx.path_graph(3))
    stranger = read_config(network(tmp_path / "theirs", nx.path_graph(2))[0])
    distant = read_config(configs[2])  # a member, but no neighbour of peer 0
    target, options = distant.members[0], [("grpc.ssl_target_name_override", TLS_NAME)]

    def secure(config):
        own = [config.key.pem, config.members[config.me].certificate.pem] if config else []
        credentials = grpc.ssl_channel_credentials(target.certificate.pem, *own)
        return grpc.secure_channel(target.address, credentials, options)

    with Processes(configs) as peers:
        for peer in range(3):
            peers.launch(peer)
        peers.ready(range(3))
        for channel in [
            *map(secure, [stranger, distant, None]),
            grpc.insecure_channel(target.address),
        ]:
            listen = channel.unary_stream("/geomedian.Peer/Listen")
            with channel, pytest.raises(grpc.RpcError) as refusal:
                next(listen(b"", timeout=20))
            assert refusal.value.code() == grpc.StatusCode.UNAVAILABLE
        peers.go(range(3))
        assert_median_of(range(3), peers.results(range(3)), total=3)


@pytest.mark.slow
@both_methods
def test_any_order_of_starting_and_a_restart(tmp_path, method):
    everyone, others = range(4), [0, 2, 3]
    with Processes(network(tmp_path, make_graph("ring", 4)), method=method) as peers:
        for peer in (2, 0, 3, 1):  # each listens only after the last has begun to dial
            peers.launch(peer, trick="killed" if peer == 1 else None)
            peers.ready([peer])
            peers.go([peer])
        assert len({str(result["median"]) for result in peers.results(others)}) == 1
        peers.launch(1, linked=True)  # a peer that missed the last round is not waited for
        peers.ready([1])
        for number in (1, 2):
            peers.go(everyone)
            results = peers.results(everyone)
            assert_median_of(everyone, results, total=4)
            assert [result["round"] for result in results] == [number] * 4
        peers.finish(everyone)


@pytest.mark.slow
def test_a_peer_that_tried_alone_or_missed_rounds_falls_into_step(tmp_path):
    configs = network(tmp_path, make_graph("ring", 3))
    for present, expected in [([0], None), ([0, 1], 0), ([0, 1], 1), ([0, 1, 2], 2)]:
        with Processes(configs, timeout=30 if len(present) == 3 else 2, method="relay") as peers:
            for peer in present:
                peers.launch(peer)
            peers.ready(present)
            peers.go(present)
            results = peers.results(present)
        assert [result.get("round") for result in results] == [expected] * len(present)
    assert_median_of(range(3), results, total=3)


@pytest.mark.slow
def test_a_latecomer_joins_the_next_round(tmp_path):
    with Processes(network(tmp_path, make_graph("ring", 3)), deadline=DEADLINE) as peers:
        for peer in range(3):
            peers.launch(peer)
        peers.ready(range(3))
        peers.go([0, 1])
        assert peers.results([0, 1])[0]["missing"] == ["peer-2"]
        peers.go([2])
        time.sleep(0.5)
        peers.go([0, 1])
        assert_median_of(range(3), peers.results(range(3)), total=3)
