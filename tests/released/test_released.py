"""Programs and files from releases keep working."""

import csv
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from flwr.serverapp import Grid

from tests.released import programs
from tests.released.surface import surface
from tests.support.apps import Api
from tests.support.command import invoke

STORED = Path(__file__).parent / "stored"
SECOND = STORED / "4a317e8"
RELEASES = {"c030da5": STORED, "4a317e8": SECOND}


def read(path):
    return json.loads(path.read_text())


def assert_same(now, before, where=""):
    """To the solver's tolerance. Reasons may be reworded, but go to the same nodes."""
    if not isinstance(before, dict):
        np.testing.assert_allclose(now, before, rtol=1e-5, atol=1e-5, err_msg=where)
        return
    assert {str(key) for key in now} == before.keys(), where
    if not where.endswith("reasons"):
        for key in before:
            assert_same(now[key], before[key], f"{where}/{key}")


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_argument_stays(release):
    names, released = surface()["names"], read(RELEASES[release] / "surface.json")["names"]
    if not hasattr(Grid, "get_nodes"):  # our Grids inherit it from newer releases of Flower
        released = {name: own for name, own in released.items() if "Grid.get_nodes" not in name}
    assert not released.keys() - names.keys()
    for name, before in released.items():
        positional = [one for one in before if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert names[name][: len(positional)] == positional, name
        assert all(one in names[name] for one in before), name
        assert all(one[2] != "required" for one in names[name] if one not in before), name


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_stays(release):
    flags, released = surface()["flags"], read(RELEASES[release] / "surface.json")["flags"]
    assert {flag: flags.get(flag) for flag in released} == released


def test_a_runs_config_gives_the_same_result():
    before = read(STORED / "run.json")
    now = json.loads(invoke("run", STORED / "run.toml", "--json").stdout)
    assert now["config"].items() >= before["config"].items()
    assert now["curve"] == pytest.approx(before["curve"], abs=0.003)  # one test example


@pytest.mark.slow
def test_a_sweep_resumes_and_reruns_only_the_attack_that_has_changed(tmp_path, request):
    shutil.copytree(STORED / "cells", tmp_path / "cells")
    done = invoke("sweep", STORED / "sweep.toml", "--out", tmp_path, "--jobs", 1)
    assert done.exit_code == 0, done.output
    said = " ".join(done.stderr.split())
    assert "10 cells, of which 2 are still to run" in said
    assert "2 stored cells of alie-search" in said
    for cell in (STORED / "cells").iterdir():
        assert (tmp_path / "cells" / cell.name).read_bytes() == cell.read_bytes()
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 11
    request.getfixturevalue("no_figures")
    assert "of which 0 are" in invoke("sweep", STORED / "sweep.toml", "--out", tmp_path).stderr


@pytest.mark.slow
def test_a_finished_sweep_runs_nothing_and_reports_its_cells(tmp_path):
    def rows(name, cell):
        with (tmp_path / name).open(newline="") as stream:
            own = {key: cell["config"][key] for key in ("attack", "aggregator")}
            return [row for row in csv.DictReader(stream) if row.items() >= own.items()]

    shutil.copytree(SECOND / "cells", tmp_path / "cells")
    done = invoke("sweep", SECOND / "sweep.toml", "--out", tmp_path, "--jobs", 1)
    assert done.exit_code == 0, done.output
    assert "5 cells, of which 0 are" in done.stderr
    for path in (SECOND / "cells").iterdir():
        assert (tmp_path / "cells" / path.name).read_bytes() == path.read_bytes()
        (run,) = rows("runs.csv", cell := read(path))
        assert (run["status"], run["note"]) == (cell["status"], cell["note"])
        assert all(run[key] == str(v) for key, v in cell["config"].items() if v is not None)
        assert [float(row["accuracy"]) for row in rows("curves.csv", cell)] == cell["curve"]


@pytest.mark.parametrize("method", ["relay", "pds"])
@pytest.mark.parametrize(
    ("folder", "number"), [(STORED / "net", 2), (SECOND / "net/aggregated", 1)], ids=RELEASES
)
def test_peers_go_on_with_their_next_round(tmp_path, folder, number, method):
    def aggregate(peer, place):
        return peer.aggregate(np.full(2, [1.0, 2.0, 9.0][place]))

    configs = programs.copy_network(folder, tmp_path)
    results = programs.at_each_peer(configs, aggregate, method=method)
    assert [result.round for result in results] == [number] * 3
    assert all(result.median == pytest.approx(2, abs=1e-4) for result in results)


@pytest.mark.parametrize("name", ["advanced", "changed"])
def test_peers_go_on_with_their_model_weights_and_memory(tmp_path, name):
    programs.copy_network(SECOND / "net/advanced", tmp_path)
    configs = programs.copy_network(SECOND / "net" / name, tmp_path)
    work = partial(programs.advance, rounds=[2, 3])
    for seen in programs.at_each_peer(configs, work, **programs.PEER_FILTER):
        before = read(SECOND / "net/next.json")[name]
        assert seen.keys() == before.keys()
        # After a change the filter's memory starts afresh, which that release failed to do here.
        for key in before if name == "advanced" else ["joined"]:
            assert_same(seen[key], before[key], key)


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


@pytest.mark.parametrize("api", programs.RUNS, ids=str)
def test_a_saved_run_goes_on_as_it_did_in_its_release(api):
    strategy = programs.build(api)
    assert strategy.load(SECOND / f"runs/{api}.zip").round == programs.SAVED_AFTER
    assert_same(programs.serve(api, strategy), read(SECOND / f"runs/{api}.json"))


@pytest.mark.parametrize("case", programs.FILTERED)
def test_the_filter_with_a_given_f_keeps_its_numbers(case):
    assert_same(programs.filtered(case), read(SECOND / "filter.json")["solver"][case])


@pytest.mark.parametrize("api", [api for api in programs.RUNS if api.kind == "GeoMedian"], ids=str)
def test_the_filter_with_a_given_f_keeps_its_numbers_round_after_round(api):
    assert_same(programs.serve(api, programs.build(api)), read(SECOND / "filter.json")["strategy"])
