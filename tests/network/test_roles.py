"""Peers give each array the same role, and open what releases with other roles have stored."""

import re
import shutil
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from fl_geomedian.network import Peer, RoundFailed
from tests.network import older_peers
from tests.network.older_peers import MASKED, positional
from tests.released.programs import at_each_peer
from tests.support.command import invoke
from tests.support.peers import network
from tests.support.processes import free_ports

BOTH_METHODS = pytest.mark.parametrize("method", ["relay", "pds"])


def stored(name, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "stored" / name, tmp_path / "net")
    configs = sorted(folder.glob("*/peer.toml"))
    addresses = sorted(set(re.findall(r"127\.0\.0\.1:\d+", configs[0].read_text())))
    ports = dict(zip(addresses, free_ports(len(addresses)), strict=True))
    for config in configs:
        text = re.sub(r"127\.0\.0\.1:\d+", lambda m: f"127.0.0.1:{ports[m[0]]}", config.read_text())
        config.write_text(text)
        config.with_name("key.pem").chmod(0o600)
    return configs


def with_variances(place):
    """Each variance is 1, 2 and 9 at the three peers, and all their other values are the same."""
    model = positional(0.375)
    model[5] = np.roll(np.array([1, 2, 9], "f4"), place)
    model[10] = np.roll(np.array([1, 2, 9], "f4"), place)[[0, 1, 2, 0]]
    return model


def assert_median_variances(model):
    """The geometric median of those variances would be 4 in every place."""
    assert model[5].tolist() == [2] * 3 and model[10].tolist() == [2] * 4


@pytest.mark.parametrize(("release", "f"), [("4a317e8", 1), ("c11f720", 0)])
def test_a_stored_model_with_statistics_in_the_distance_opens_whole_and_goes_on(
    release, f, tmp_path
):
    def go_on(peer, place):
        joined = peer.join([np.zeros_like(array) for array in positional()])
        return joined, peer.advance(with_variances(place))

    configs = stored(f"{release}/positional", tmp_path)
    options = {"method": "relay", "defence": "filter", "num_malicious_nodes": f}
    for joined, result in at_each_peer(configs, go_on, **options):
        np.testing.assert_equal(joined, positional(0.25))
        assert (result.round, result.missing, result.certified) == (3, (), True)
        assert_median_variances(result.model)


@pytest.mark.parametrize(("name", "next_round"), [("masked", 3), ("pinned", 1)])
def test_masks_that_were_stored_as_integers_open_and_go_on(name, next_round, tmp_path):
    (config,) = stored(f"c11f720/{name}", tmp_path)
    with Peer(config, **older_peers.OPTIONS) as peer:
        np.testing.assert_equal(peer.join(MASKED), MASKED)
        for step in (0, 1):
            trained = MASKED | {"w": MASKED["w"] + step + 1}
            result = peer.advance(trained)
            assert result.round == next_round + step
            assert np.array_equal(result.model["mask"], MASKED["mask"])
            np.testing.assert_allclose(result.model["w"], trained["w"], atol=1e-5)


@BOTH_METHODS
def test_roles_come_from_the_global_model_whatever_a_peer_holds(method, tmp_path):
    def train(peer, place):
        peer.join(positional() if place else [-array for array in positional()])
        model = with_variances(place)
        if place == 0:  # Alone, these values would not look like Keras's BatchNorm.
            model[3] = abs(model[3])
        return peer.advance(model)

    for result in at_each_peer(network(tmp_path, nx.path_graph(3)), train, method=method):
        assert not result.missing
        assert_median_variances(result.model)


def test_aggregate_names_the_statistics_that_it_cannot_agree_on(tmp_path):
    (config,) = network(tmp_path, nx.empty_graph(1))
    with Peer(config) as peer, pytest.warns(UserWarning, match=r"4.*5.*\[unnamed-statistics\]"):
        peer.aggregate(positional())


@pytest.mark.parametrize(("method", "last_round"), [("relay", 0), ("pds", 2)])
def test_aggregate_keeps_masks_and_complex_arrays(method, last_round, tmp_path):
    def aggregate(peer, place):
        update = MASKED | {"z": np.array([[1j, 2j, 9j][place]], "c8")}
        return peer.aggregate(update)

    with warnings.catch_warnings(action="error", category=UserWarning):
        results = at_each_peer(network(tmp_path, nx.path_graph(3)), aggregate, method=method)
    for result in results:
        assert (result.round, result.missing) == (last_round, ())
        assert np.array_equal(result.median["mask"], MASKED["mask"])
        np.testing.assert_allclose(result.median["z"], [2j], atol=1e-4)


@BOTH_METHODS
def test_overflows_in_different_places_are_no_mask(method, tmp_path):
    def aggregate(peer, place):
        with pytest.raises(RoundFailed, match="finite"):
            peer.aggregate({"w": np.roll([np.inf, 0, 0], place)})

    at_each_peer(network(tmp_path, nx.path_graph(3)), aggregate, method=method)


@BOTH_METHODS
def test_one_peers_infinity_or_nan_costs_only_its_own_vote(method, tmp_path):
    def train(peer, place):
        joined = peer.join(MASKED | {"w": MASKED["w"] + [np.inf, 0, 0][place]})
        return joined, peer.advance(joined | {"mask": joined["mask"] + [0, np.nan, 0][place]})

    for joined, result in at_each_peer(network(tmp_path, nx.path_graph(3)), train, method=method):
        np.testing.assert_equal(joined, MASKED)
        np.testing.assert_equal(result.model, MASKED)
        assert result.missing == ("peer-1",)


def test_options_are_read_back_and_cannot_be_assigned(tmp_path):
    (config,) = network(tmp_path, nx.empty_graph(1))
    peer = Peer(config, method="relay", timeout=3, defence="filter")
    expected = {"method": "relay", "timeout": 3, "deadline": 30, "tol": 1e-6, "edge_cap": None}
    expected |= {"defence": "filter", "spectral_filter": True, "num_malicious_nodes": 0}
    for name, value in (expected | {"max_exchanges": None}).items():
        assert getattr(peer, name) == value
        with pytest.raises(AttributeError, match="cannot be changed"):
            setattr(peer, name, value)


@pytest.mark.parametrize("words", [["run"], ["train", "--rounds", 1]])
def test_both_commands_pass_the_defence_on(words, tmp_path):
    (config,) = network(tmp_path, nx.empty_graph(1))
    np.save(tmp_path / "in.npy", np.ones(3))
    files = "--input", tmp_path / "in.npy", "--output", tmp_path / "out.npy"
    trainer = ["--", "cp", "{model}", "{trained}"] if "train" in words else []
    command = "peer", *words, config, *files, "--defence", "filter"
    refused = invoke(*command, "--num-malicious-nodes", 1, *trainer)
    assert refused.exit_code == 2 and "relay" in refused.stderr
    limited = invoke(*command, "--max-exchanges", 5, *trainer)
    assert limited.exit_code == 2 and 'defence="filter"' in limited.stderr
    assert invoke(*command, *trainer).exit_code == 0
    assert np.load(tmp_path / "out.npy").tolist() == [1, 1, 1]
