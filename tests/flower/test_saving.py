"""A saved run resumes to the same bits."""

import json
import random
import zipfile

import numpy as np
import pytest

from tests.support.apps import OURS, ROBUST, Api, lines, notices, numbered

START = numbered([np.zeros((4, 3), "f4"), np.zeros(2, "f2"), np.array(0), np.array([np.inf])])
INNER = [{"inner": "FedAvgM", "server_momentum": 0.9}, {"inner": "FedAdam"}, {"inner": "FedYogi"}]
CASES = [(api, {}) for api in OURS] + [(api, inner) for api in ROBUST for inner in INNER]
CASES += [(Api(False, "GeoMedian"), {"pre_aggregators": "bucketing"})]


def train(model, node):
    rng = np.random.default_rng([node, int(model["2"])])
    moved = {k: (model[k] + rng.normal(size=model[k].shape)).astype(model[k].dtype) for k in "01"}
    return moved | {"2": model["2"] + 1, "3": np.array([node * 1.0])}


def run(api, options, *, load=None, on_round=None, rounds=6):
    def hook(server_round):
        return on_round and on_round(strategy, server_round)

    sampling = {"fraction_train": 0.6, "fraction_evaluate": 0.5}
    strategy = api.build(START, on_round=hook, **sampling, **options)
    if load:
        strategy.load(load)
    return api.serve(strategy, START, train, 9, rounds, on_round=hook)


def bits(outcome):
    return [(key, v.dtype, v.shape, v.tobytes()) for key, v in outcome.model.items()]


@pytest.mark.slow
@pytest.mark.parametrize(("api", "options"), CASES, ids=str)
def test_a_run_resumes_to_the_same_bits(api, options, tmp_path, caplog):
    def save(strategy, server_round):
        strategy.save(tmp_path / f"{server_round}.run")

    random.seed(1)
    whole = run(api, options, on_round=save)
    table = lines(caplog, "\t")[-9:]
    random.seed(1)
    run(api, options, rounds=2).strategy.save(tmp_path / "end.run")
    seen = []
    for name, done in [("0", 0), ("3", 3), ("end", 2)]:
        seen.clear()
        random.seed(2)
        resumed = run(
            api, options, load=tmp_path / f"{name}.run", on_round=lambda _, r: seen.append(r)
        )
        assert bits(resumed) == bits(whole)
        assert seen == list(resumed.strategy.reports) == list(range(done + 1, 7))
        assert api.legacy or lines(caplog, "\t")[-9:] == table


def test_a_finished_run_gives_its_model_and_a_warning(central, tmp_path, caplog):
    whole = run(central, {}, rounds=2)
    whole.strategy.save(tmp_path / "run")
    assert central.build(START).load(str(tmp_path / "run")).round == 2
    assert bits(run(central, {}, load=tmp_path / "run", rounds=2)) == bits(whole)
    assert central.legacy or notices(caplog, "nothing-to-train", 30)


def test_a_followed_layout_is_saved(api, tmp_path, caplog):
    def part(model, node):
        return {"0": model["0"] + 1}

    api.run(START, part, rounds=1).strategy.save(tmp_path / "a")
    strategy = api.build(START)
    strategy.load(tmp_path / "a")
    caplog.clear()
    got = api.serve(strategy, START, part, rounds=2)
    assert [values.max() for values in got.arrays] == pytest.approx([2])
    assert not notices(caplog, "layout-followed")


def test_bad_files_are_refused_by_name_and_change_nothing(tmp_path):
    api, path = Api(False, "Robust"), tmp_path / "run"
    run(api, {"inner": "FedAdam"}, rounds=1).strategy.save(path)
    data, strategy = path.read_bytes(), api.build(START, inner="FedAdam")
    for other in (api.build(START, inner="FedYogi"), Api(False, "GeoMedian").build(START)):
        with pytest.raises(ValueError, match="saved with 'FedAdam'"):
            other.load(path)
    for damaged in (b"", data[:-30], data[:200] + b"x" + data[201:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="run is not a whole saved run"):
            strategy.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("index.json", json.dumps({"kind": "saved run", "format": 99}))
    with pytest.raises(ValueError, match="format 99"):
        strategy.load(path)
    assert strategy.inner.m_t is None
    with pytest.raises(ValueError, match="no run to save"):
        strategy.save(path)


def test_a_failed_save_leaves_the_last_file(tmp_path, monkeypatch):
    strategy, path = run(OURS[0], {}, rounds=1).strategy, tmp_path / "run"
    strategy.save(path)
    data = path.read_bytes()
    monkeypatch.setattr("os.fsync", lambda _: open("/no/such/folder"))  # noqa: SIM115
    with pytest.raises(OSError):
        strategy.save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], data)
