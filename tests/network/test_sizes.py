"""Sizes in peer.toml, and the filter that uses them."""

import networkx as nx
import numpy as np
import pytest
import torch

from fl_geomedian import Aggregator
from fl_geomedian.network import init_peers
from fl_geomedian.network.config import read_config
from fl_geomedian.network.setup import change_peers
from tests.released.programs import at_each_peer
from tests.support.command import invoke
from tests.support.peers import network

SIZES = {"peer-0": 9000, "peer-1": 300, "peer-2": 500, "peer-3": 200, "peer-4": 400}


def trained(model, place, number):
    """The largest site takes longer steps, and the last one is malicious."""
    step = 1 + np.random.default_rng([place, number]).normal(size=len(model["w"]))
    return {"w": model["w"] + (step * [4, 1, 1, 1, -100][place]).astype("f4")}


@pytest.mark.parametrize(
    ("method", "length", "error"), [("relay", 50, 1e-4), ("pds", 50, 1e-4), ("pds", 300_000, 0.04)]
)
def test_peers_filter_as_a_server_does(tmp_path, method, length, error):
    start = {"w": np.ones(length, "f4")}

    def three_rounds(peer, place):
        model, results = peer.join(start), []
        for number in range(3):
            results.append(peer.advance(trained(model, place, number)))
            model = results[-1].model
        return results

    configs = network(tmp_path, nx.cycle_graph(5), sizes=SIZES, tolerate=1)
    by_peer = at_each_peer(configs, three_rounds, method=method, defence="filter")
    server, model = Aggregator(defence="filter", node_sizes=SIZES), start
    for number, results in enumerate(zip(*by_peer, strict=True)):
        updates = {name: trained(model, place, number) for place, name in enumerate(SIZES)}
        expected = server.aggregate(model, updates)
        step = np.linalg.norm(expected.model["w"] - model["w"])
        model = results[0].model
        assert np.linalg.norm(model["w"] - expected.model["w"]) < error * step
        distances = {k: np.linalg.norm(one["w"] - model["w"]) for k, one in updates.items()}
        for result in results:
            assert result.certified and np.array_equal(result.model["w"], model["w"])
            assert list(result.report.suspects) == ["peer-4"]
            # The large site lies at its clipping radius, where its share magnifies any error.
            assert result.report.shares == pytest.approx(expected.report.shares, abs=4 * error)
            assert result.report.distances == pytest.approx(distances, rel=2 * error)
            assert length < 100_000 or result.bytes_sent < 4 * start["w"].nbytes


def test_sizes_are_shared_and_cost_no_fault_tolerance(tmp_path):
    path = init_peers(tmp_path, nx.complete_graph(5), sizes=SIZES)[0]
    config = read_config(path)
    assert config.validators.tolerate == 1 and config.validators.sizes == tuple(SIZES.values())
    assert "format = 4" in path.read_text()
    path.write_text(path.read_text().replace("size = 9000.0", "size = 9001.0"))
    assert read_config(path).settings != config.settings
    path.write_text(path.read_text().replace("size = 9001.0", ""))
    with pytest.raises(ValueError, match="no size for peer-0"):
        read_config(path)


def test_a_newcomer_gets_no_default_in_silence(tmp_path):
    weights = dict.fromkeys(SIZES, 5000)
    old = init_peers(tmp_path / "old", nx.complete_graph(5), sizes=SIZES, weights=weights)[0]
    larger, new = nx.complete_graph(6), tmp_path / "new"
    with pytest.raises(ValueError, match="--size peer-5="):
        change_peers(old, new, larger, weights={"peer-5": 5000})
    with pytest.warns(UserWarning, match=r"peer-5.*\[newcomer-default-weight\]"):
        paths = change_peers(old, new, larger, sizes={"peer-5": 70})
    assert read_config(paths[5]).validators.sizes == (*SIZES.values(), 70)


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("--address peer-1=127.0.0.1:9300", "the same address"),
        ("--address peer-0=localhost:9400 --address peer-1=127.0.0.1:09400", "the same address"),
        ("--size peer-0=5", "no size for peer-1, peer-2"),
        ("--size peer-0", "--size takes NAME=NUMBER"),
        ("--size peer-0=-1", "the size of peer-0"),
        ("--key model", "--first-model"),
    ],
)
def test_init_refuses(tmp_path, words, error):
    done = invoke("peer", "init", tmp_path / "net", "--peers", 3, *words.split())
    assert done.exit_code == 2 and error in done.output
    assert not (tmp_path / "net").exists()


def test_init_pins_one_state_dict_of_several(tmp_path):
    first = tmp_path / "first.pt"
    torch.save({"generator": {"w": torch.zeros(3)}, "discriminator": {"w": torch.ones(2)}}, first)
    words = "--peers", 3, "--first-model", first, "--key", "generator"
    assert invoke("peer", "init", tmp_path / "net", *words).exit_code == 0
    alone = init_peers(tmp_path / "alone", nx.cycle_graph(3), first_model={"w": torch.zeros(3)})
    assert read_config(tmp_path / "net/peer-0/peer.toml").start == read_config(alone[0]).start
