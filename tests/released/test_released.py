"""Programs and files from releases keep working."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from fl_geomedian.network import Peer
from tests.released.surface import surface
from tests.support.apps import Api
from tests.support.command import invoke
from tests.support.processes import free_ports

STORED = Path(__file__).parent / "stored"
RELEASED = json.loads((STORED / "surface.json").read_text())


def test_every_name_and_argument_stays():
    names = surface()["names"]
    assert not RELEASED["names"].keys() - names.keys()
    for name, before in RELEASED["names"].items():
        positional = [one for one in before if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert names[name][: len(positional)] == positional, name
        assert all(one in names[name] for one in before), name
        assert all(one[2] != "required" for one in names[name] if one not in before), name


def test_every_flag_stays():
    flags = surface()["flags"]
    assert {flag: flags.get(flag) for flag in RELEASED["flags"]} == RELEASED["flags"]


def test_a_runs_config_gives_the_same_result():
    before = json.loads((STORED / "run.json").read_text())
    now = json.loads(invoke("run", STORED / "run.toml", "--json").stdout)
    assert now["config"].items() >= before["config"].items()
    assert now["curve"] == pytest.approx(before["curve"], abs=0.003)  # one test example


@pytest.mark.slow
def test_a_sweep_resumes_and_reruns_only_the_attack_that_has_changed(tmp_path):
    shutil.copytree(STORED / "cells", tmp_path / "cells")
    done = invoke("sweep", STORED / "sweep.toml", "--out", tmp_path, "--jobs", 1)
    assert done.exit_code == 0, done.output
    said = " ".join(done.stderr.split())
    assert "10 cells, of which 2 are still to run" in said
    assert "2 stored cells of alie-search" in said
    for cell in (STORED / "cells").iterdir():
        assert (tmp_path / "cells" / cell.name).read_bytes() == cell.read_bytes()
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 11
    assert "of which 0 are" in invoke("sweep", STORED / "sweep.toml", "--out", tmp_path).stderr


def released_network(folder):
    """The configs, with free ports, and keys as private as git does not keep them."""
    shutil.copytree(STORED / "net", folder / "net")
    configs, ports = sorted(folder.glob("net/*/peer.toml")), free_ports(3)
    for config in configs:
        text = config.read_text()
        for k, port in enumerate(ports):
            text = text.replace(f":{21300 + k}", f":{port}")
        config.write_text(text)
        config.with_name("key.pem").chmod(0o600)
    return configs


@pytest.mark.parametrize("method", ["relay", "pds"])
def test_peers_go_on_with_their_next_round(tmp_path, method):
    def aggregate(config, value):
        with Peer(config, method=method, timeout=30) as peer:
            return peer.aggregate(np.full(2, value))

    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(aggregate, released_network(tmp_path), [1.0, 2.0, 9.0]))
    assert [result.round for result in results] == [2, 2, 2]
    assert all(result.median == pytest.approx(2, abs=1e-4) for result in results)


def test_a_saved_run_resumes():
    def train(model, node):
        return {"w": model["w"] + np.float32([node, node * node, 1])}

    api, start = Api(False, "Robust"), {"w": np.zeros(3, "f4")}
    options = {"inner": "FedAdam", "num_malicious_nodes": 2, "spectral_filter": True}
    strategy = api.build(start, **options)
    assert strategy.load(STORED / "run.zip").round == 2
    whole = api.run(start, train, rounds=4, **options).model["w"]
    assert api.serve(strategy, start, train, rounds=4).model["w"] == pytest.approx(whole, rel=1e-3)
    assert list(strategy.reports) == [3, 4]
