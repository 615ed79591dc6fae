"""LoRA adapters among peers, which relay them."""

import networkx as nx
import numpy as np
import pytest

from fl_geomedian import Aggregator, geometric_median
from fl_geomedian.network import Peer
from tests.aggregate.test_entry_points import lora, models_with
from tests.network.test_protocol import FIVE, one_round
from tests.released.programs import at_each_peer
from tests.support.adapters import formed
from tests.support.command import invoke
from tests.support.peers import network


def test_training_with_the_filter_follows_a_server(tmp_path):
    options = {"defence": "filter", "lora": True, "lora_scale": 2.0}
    start = models_with(lora)[0]
    rounds = [models_with(lora, seed)[1] for seed in range(3)]

    def train(peer, place):
        peer.join(start)
        return [peer.advance(models[place]) for models in rounds]

    by_peer = at_each_peer(network(tmp_path, FIVE), train, method="relay", **options)
    server, model = Aggregator(**options), start
    for models, results in zip(rounds, zip(*by_peer, strict=True), strict=True):
        expected = server.aggregate(model, {f"peer-{k}": one for k, one in enumerate(models)})
        model = expected.model
        for result in results:
            assert result.certified and result.report.kept["peer-4"] < 0.9
            assert result.report.kept == pytest.approx(expected.report.kept, abs=1e-4)
            assert result.report.suspects == expected.report.suspects
            assert formed(result.model) == pytest.approx(formed(model), abs=1e-4)


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
def test_one_median_of_adapters_with_a_corrupt_factor(value):
    models = models_with(lora)[1]
    models[4]["q.lora_A.weight"][:] = value
    peers = one_round(FIVE, 1, updates=enumerate(models), lora=True)
    expected = geometric_median(models[: 5 if np.isfinite(value) else 4], lora=True).median
    for peer in peers:
        assert formed(peer.outcomes[0].result) == pytest.approx(formed(expected), abs=1e-4)


def test_a_model_without_factors_is_refused(tmp_path):
    (config,) = network(tmp_path, nx.empty_graph(1))
    with (
        Peer(config, method="relay", lora=True) as peer,
        pytest.raises(ValueError, match="no factors"),
    ):
        peer.join({"w": np.ones(3)})


@pytest.mark.parametrize("words", [["run"], ["train", "--rounds", 1]])
def test_both_commands_take_adapters_under_relay(words, tmp_path):
    (config,) = network(tmp_path, nx.empty_graph(1))
    model = models_with(lora)[1][0]
    np.savez(tmp_path / "in.npz", **model)
    files = "--input", tmp_path / "in.npz", "--output", tmp_path / "out.npz"
    trainer = ["--", "cp", "{model}", "{trained}"] if "train" in words else []
    command = "peer", *words, config, *files, "--lora"
    refused = invoke(*command, *trainer)
    assert refused.exit_code == 2 and "relay" in refused.stderr
    assert invoke(*command, "--method", "relay", *trainer).exit_code == 0
    assert formed(dict(np.load(tmp_path / "out.npz"))) == pytest.approx(formed(model), abs=1e-5)
