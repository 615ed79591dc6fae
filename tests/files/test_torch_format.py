import argparse
import collections
import pathlib

import numpy as np
import pytest
import torch

from fl_geomedian.files.checkpoints import open_checkpoint
from tests.support.command import invoke


class AttributeDict(dict):
    pass


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return pathlib.Path.touch, (self.path,)


def state(k):
    model = torch.nn.BatchNorm1d(2)
    torch.nn.init.constant_(model.weight, k)
    return model.state_dict()


ADAM = {"state": {0: {"exp_avg": torch.ones(2)}}, "param_groups": [{"lr": 0.1}]}


def test_a_lightning_checkpoint_stays_one_and_runs_nothing(tmp_path):
    kept = {
        "epoch": 3,
        "pytorch-lightning_version": "2.5.0",
        "hyper_parameters": {"a": 1, "b": None},
    }
    for k in range(3):
        odd = [
            Trap(tmp_path / "ran"),
            np.float64(k),
            np.ones(2),
            collections.defaultdict(list, a=[]),
        ]
        rest = {"callbacks": {"Best": {"score": torch.tensor(k), "odd": odd}}}
        rest |= {"optimizer_states": [ADAM], "args": argparse.Namespace(folder=tmp_path)}
        rest["hyper_parameters"] = AttributeDict(a=1, b=None, client=k, folder=tmp_path)
        torch.save(kept | rest | {"state_dict": state(k)}, tmp_path / f"{k}.ckpt")
    result = invoke("median", *tmp_path.glob("?.ckpt"), "--output", tmp_path / "out.ckpt")
    assert "'callbacks', 'optimizer_states', 'args'" in result.stderr
    written = torch.load(tmp_path / "out.ckpt")
    assert written["state_dict"]._metadata == state(1)._metadata
    torch.testing.assert_close(written.pop("state_dict"), state(1))
    assert written == kept and not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("content", "key"),
    [
        ({"adam": ADAM, "model": state(1), "loss": torch.ones(())}, None),
        ({"ema": state(2), "model_state_dict": state(1)}, None),
        ({"optimizer": ADAM, "encoder": state(1), "config": {"a": 1}}, None),
        ({"state": {"model": state(1), "optimizers": {"Adam": ADAM}}}, None),
        ({"nets": {"g": state(1), "d": state(2)}}, "nets.g"),
    ],
)
def test_the_model_is_found(tmp_path, content, key):
    torch.save(content, tmp_path / "a.bin")
    assert open_checkpoint(tmp_path / "a.bin", key).load()["weight"].tolist() == [1, 1]


def test_two_models_are_not_guessed_between(tmp_path):
    torch.save({"optimizer": ADAM, "g": state(1), "d": state(2)}, tmp_path / "a.pt")
    assert "with --key g or --key d" in invoke("median", tmp_path / "a.pt").stderr


def test_last_rounds_bare_output_serves_as_origin(tmp_path):
    for k in range(3):
        torch.save({"model": state(k)}, tmp_path / f"{k}.pt")
    words = "median", *tmp_path.iterdir(), "--key", "model", "--num-malicious-nodes", 1
    assert invoke(*words, "--output", tmp_path / "out.pt").exit_code == 0
    assert invoke(*words, "--origin", tmp_path / "out.pt").exit_code == 0


@pytest.mark.parametrize(("version", "count"), [("2.5.1", 2), ("2.9.1+cpu", 1), ("2.10.0", 0)])
def test_an_unsafe_torch_is_named_once(tmp_path, monkeypatch, version, count):
    for k in range(3):
        torch.save(state(k), tmp_path / f"{k}.pt")
    monkeypatch.setattr(torch, "__version__", version)
    assert invoke("median", *tmp_path.iterdir()).stderr.count("CVE-") == count


def test_a_whole_module_is_refused_with_the_remedy(tmp_path):
    torch.save(torch.nn.Linear(1, 1), tmp_path / "a.pt")
    assert "save a state dict" in invoke("median", tmp_path / "a.pt").stderr
