"""Programs and files from releases keep working."""

import csv
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import Grid

from tests.released import programs
from tests.released import programs_c11f720 as third
from tests.released.surface import parameters, surface
from tests.support.apps import Api
from tests.support.command import invoke

STORED = Path(__file__).parent / "stored"
SECOND = STORED / "4a317e8"
THIRD = STORED / "c11f720"
RELEASES = {"c030da5": STORED, "4a317e8": SECOND, "c11f720": THIRD}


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


def keywords_behind_stars(name, released):
    """The keywords that a released strategy took through its `**` parameter."""
    keywords = {key.removeprefix("option ") for key in released if key.startswith("option ")}
    if name.endswith("GeoMedian"):
        flowers = released["fl_geomedian.flower.GeoMedian"]
        if ".legacy." in name:
            flowers = parameters(LegacyFedAvg)
        keywords |= {one[0] for one in flowers if not one[1].startswith("VAR_")}
    return keywords


def lost_arguments(name, released, now):
    """The parameters of `name` that would break a call written against the release."""

    def positional(listed):
        return [one for one in listed if one[1] == "POSITIONAL_OR_KEYWORD"]

    def is_kept(one):
        if not one[1].startswith("VAR_"):
            return one in now
        if any(other[1] == one[1] for other in now):
            return True
        if not name.startswith("fl_geomedian.flower."):
            return False
        if one[1] == "VAR_KEYWORD":
            return keywords_behind_stars(name, released) <= {other[0] for other in now}
        inherited = positional(released["fl_geomedian.flower.GeoMedian"])
        return now[: len(inherited)] == inherited

    before = released[name]
    moved = [one for k, one in enumerate(positional(before)) if now[k : k + 1] != [one]]
    gone = [one for one in before if not is_kept(one)]
    added = [one for one in now if one not in before and not one[1].startswith("VAR_")]
    return [one[0] for one in moved + gone + [one for one in added if one[2] == "required"]]


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_and_argument_stays(release):
    names, released = surface()["names"], read(RELEASES[release] / "surface.json")["names"]
    if not hasattr(Grid, "get_nodes"):  # our Grids inherit it from newer releases of Flower
        released = {name: own for name, own in released.items() if "Grid.get_nodes" not in name}
    assert not released.keys() - names.keys()
    for name in released:
        assert not lost_arguments(name, released, names[name]), name


def test_a_strategy_may_name_its_options_but_not_lose_one():
    name, released = "fl_geomedian.flower.Robust", read(THIRD / "surface.json")["names"]
    options = [key.removeprefix("option ") for key in released if key.startswith("option ")]
    named = released[name][:-1] + [[option, "KEYWORD_ONLY", "None"] for option in options]
    assert not lost_arguments(name, released, named)
    assert lost_arguments(name, released, named[:-1]) == ["options"]
    assert lost_arguments(name, released, [*named, ["new", "KEYWORD_ONLY", "required"]]) == ["new"]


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
@pytest.mark.parametrize("stored", [SECOND, THIRD], ids=lambda path: path.name)
def test_a_finished_sweep_runs_nothing_and_reports_its_cells(tmp_path, stored, request):
    def rows(name, cell):
        with (tmp_path / name).open(newline="") as stream:
            own = {key: cell["config"][key] for key in ("attack", "aggregator")}
            return [row for row in csv.DictReader(stream) if row.items() >= own.items()]

    if stored != SECOND:  # Drawing the figures once is enough.
        request.getfixturevalue("no_figures")
    shutil.copytree(stored / "cells", tmp_path / "cells")
    done = invoke("sweep", stored / "sweep.toml", "--out", tmp_path, "--jobs", 1)
    assert done.exit_code == 0, done.output
    assert "5 cells, of which 0 are" in done.stderr
    for path in (stored / "cells").iterdir():
        assert (tmp_path / "cells" / path.name).read_bytes() == path.read_bytes()
        (run,) = rows("runs.csv", cell := read(path))
        assert (run["status"], run["note"]) == (cell["status"], cell["note"])
        assert all(run[key] == str(v) for key, v in cell["config"].items() if v is not None)
        assert [float(row["accuracy"]) for row in rows("curves.csv", cell)] == cell["curve"]


@pytest.mark.parametrize("method", ["relay", "pds"])
@pytest.mark.parametrize(
    ("folder", "number"),
    [(STORED / "net", 2), (SECOND / "net/aggregated", 1)],
    ids=["c030da5", "4a317e8"],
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


def resumed(run):
    """A strategy that has loaded the stored run, and what the release gave from there."""
    strategy, before = run.build(), read(THIRD / f"runs/{run}.json")
    saved = strategy.load(THIRD / f"runs/{run}.zip")
    assert saved.round == programs.SAVED_AFTER
    assert_same(run.summary(saved.model), before["saved"])
    return strategy, before


def assert_follows_honest_nodes(moved, rounds):
    """The model has moved by about the honest nodes' steps. Standing still gives an error of 1."""
    expected = sum(programs.step(node, number) for node in (5, 6, 7) for number in rounds) / 3
    assert moved @ expected > 0.5 * expected @ expected
    assert np.linalg.norm(moved - expected) < 0.8 * np.linalg.norm(expected)


@pytest.mark.parametrize("run", third.EXACT_RUNS, ids=str)
def test_a_saved_run_in_format_2_goes_on_as_it_did_in_its_release(run):
    strategy, before = resumed(run)
    assert_same(run.serve(strategy), before["later"])


@pytest.mark.parametrize("run", third.FILTERED_RUNS, ids=str)
def test_a_saved_run_of_the_filter_without_a_known_f_goes_on_training(run):
    strategy, before = resumed(run)
    later = run.serve(strategy)
    assert later["reports"].keys() == before["later"]["reports"].keys()
    assert later["model"]["2"] == programs.ROUNDS
    moved = third.parameters_of(later["model"]) - third.parameters_of(before["saved"])
    assert_follows_honest_nodes(moved, range(programs.SAVED_AFTER, programs.ROUNDS))
    assert all(report["shares"]["9"] < 0.02 for report in later["reports"].values())


def test_the_table_of_nodes_keeps_its_columns(tmp_path):
    """New columns may follow the released ones."""

    def table(path):
        with path.open(newline="") as stream:
            reader = csv.DictReader(stream)
            return reader.fieldnames, {(row["round"], row["node"]): row for row in reader}

    run = third.PLAIN_RUNS[0]
    strategy, _ = resumed(run)
    run.serve(strategy)
    strategy.write_report(tmp_path)
    columns, rows = table(tmp_path / "nodes.csv")
    released_columns, released_rows = table(THIRD / "nodes.csv")
    assert columns[: len(released_columns)] == released_columns
    for key, before in released_rows.items():
        assert rows[key]["status"] == before["status"]
        for column in ("distance", "share", "kept", "rounds_late"):
            assert_same(float(rows[key][column]), float(before[column]), column)


@pytest.mark.parametrize("name", third.PEER_OPTIONS)
def test_peers_in_format_3_go_on_with_their_model(tmp_path, name):
    configs = programs.copy_network(THIRD / "net" / name, tmp_path)
    work = partial(programs.advance, rounds=[2, 3])
    seen, *others = programs.at_each_peer(configs, work, **third.PEER_OPTIONS[name])
    before = read(THIRD / "net/next.json")[name]
    assert seen.keys() == before.keys() and all(other == seen for other in others)
    if name == "mild":
        assert_same(seen["joined"], before["joined"])
        assert_follows_honest_nodes(np.subtract(seen["round 4"], seen["joined"]), [2, 3])
    else:
        assert_same(seen, before)


@pytest.mark.parametrize("case", third.BATCH_NORM)
def test_the_median_of_models_with_batch_norm_keeps_its_numbers(case):
    assert_same(third.batch_norm_median(case), read(THIRD / "batch_norm.json")[case])
