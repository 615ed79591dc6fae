"""Real processes on loopback that die, stall, come late or send what they should not."""

import time
from types import SimpleNamespace

import grpc
import networkx as nx
import pytest

from fl_geomedian.network.config import read_config
from fl_geomedian.network.identity import TLS_NAME
from fl_geomedian.network.outbox import Outbox
from fl_geomedian.peers import make_graph
from tests.support.peers import Processes, median_of, network, one_round

RING, SHORT = make_graph("ring", 5), {"timeout": 3}
both_methods = pytest.mark.parametrize("method", ["pds", "relay"])


def assert_median_of(peers, results, total=5):
    for result in results:
        assert result.get("median") == pytest.approx(median_of(peers), abs=1e-5), result
        assert result["missing"] == [f"peer-{k}" for k in range(total) if k not in peers]
        assert result["converged"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "trick"),
    [
        *[("pds", trick) for trick in ["absent", "killed 2", "killed 6", "killed 15", "frozen 15"]],
        *[("relay", trick) for trick in ["absent", "killed 2", "frozen 4"]],
    ],
)
def test_the_rest_finish_with_their_own_median(tmp_path, method, trick):
    results = one_round(tmp_path, RING, {2: trick}, method=method, **SHORT)
    assert_median_of([0, 1, 3, 4], results)


def test_a_second_death_during_the_restart(tmp_path):
    results = one_round(tmp_path, make_graph("complete", 5), {0: "killed 12", 3: "killed 15"})
    assert_median_of([1, 2, 4], results)


@pytest.mark.slow
def test_a_death_after_the_decision_changes_nothing(tmp_path):
    results = one_round(tmp_path, RING, {2: "killed 70"}, tol=0, max_exchanges=60)
    assert [result["median"] for result in results] == [pytest.approx(median_of(range(5)))] * 4


@pytest.mark.slow
def test_pulses_alone_cannot_hold_a_round(tmp_path):
    results = one_round(tmp_path, make_graph("ring", 3), {0: "dawdling"}, timeout=2)
    assert all(result["missing"] == ["peer-0"] for result in results)
    assert "too slow" in results[0]["log"][0]


@both_methods
def test_a_part_without_a_majority_returns_no_model(tmp_path, method):
    *most, alone = one_round(tmp_path, nx.path_graph(6), {4: "killed 3"}, method=method)
    assert_median_of([0, 1, 2, 3], most, total=6)
    assert alone["error"] == "NoMajority"
    assert "Missing: peer-0, peer-1, peer-2, peer-3" in alone["message"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trick", "reason"),
    [
        ("other_round", "another round"),
        ("other_shape", "differs from this peer"),
        ("forged_size", "wrong size"),
        ("malformed", "malformed"),
        ("oversize", "too large"),
        ("pulse_flood", "floods"),
        ("frame_flood", "does not read"),
        ("nan_vectors", "not finite"),
    ],
)
def test_a_bad_neighbour_is_refused_in_bounded_memory(tmp_path, trick, reason):
    results = one_round(tmp_path, RING, {0: trick})
    assert_median_of([1, 2, 3, 4], results)
    assert reason in results[0]["log"][0] and "peer-0" in results[0]["log"][0]
    assert results[0]["grown_mb"] < results[1]["grown_mb"] + 60  # the second never meets it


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
        peers.go([0])
        for channel in [
            *map(secure, [stranger, distant, None]),
            grpc.insecure_channel(target.address),
        ]:
            listen = channel.unary_stream("/geomedian.Peer/Listen")
            with channel, pytest.raises(grpc.RpcError) as refusal:
                next(listen(b"", timeout=20, metadata=[("question", "0")]))
            assert refusal.value.code() == grpc.StatusCode.UNAVAILABLE
        peers.go([1, 2])
        assert_median_of(range(3), peers.results(range(3)), total=3)


@pytest.mark.slow
@both_methods
def test_any_order_of_starting_and_a_restart(tmp_path, method):
    everyone, others = range(4), [0, 2, 3]
    with Processes(network(tmp_path, make_graph("ring", 4)), method=method) as peers:
        for peer in (2, 0, 3, 1):  # each listens only after the last has begun to dial
            peers.launch(peer, trick="killed 3" if peer == 1 else None)
            peers.ready([peer])
            peers.go([peer])
        assert_median_of(others, peers.results(others), total=4)
        peers.launch(1)
        peers.ready([1])
        for number in (1, 2):
            peers.go(everyone)
            results = peers.results(everyone)
            assert_median_of(everyone, results, total=4)
            assert [result["round"] for result in results] == [number] * 4
        peers.finish(everyone)


def test_a_call_that_is_stuck_gives_way_to_the_next():
    outbox, cancelled = Outbox(pulse=0.01, proof=None), []
    outbox.open(0, [1])
    outbox.post(1, b"first", memoryview(b""))
    old, new = (
        SimpleNamespace(is_active=lambda: True, cancel=lambda n=name: cancelled.append(n))
        for name in ("old", "new")
    )
    stuck = outbox.listen(1, "0", old)
    assert next(stuck) == b"first"
    assert (list(outbox.listen(1, "0", new)), cancelled) == ([], ["old"])
    stuck.close()
    assert next(outbox.listen(1, "0", new)) == b""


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
    with Processes(network(tmp_path, make_graph("ring", 3)), **SHORT) as peers:
        for peer in range(3):
            peers.launch(peer)
        peers.ready(range(3))
        peers.go([0, 1])
        assert peers.results([0, 1])[0]["missing"] == ["peer-2"]
        peers.go([2])
        time.sleep(0.5)
        peers.go([0, 1])
        assert_median_of(range(3), peers.results(range(3)), total=3)
