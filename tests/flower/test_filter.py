"""The spectral filter in the strategies, and in the command for files."""

import json

import numpy as np
import pytest
from flwr.app import ArrayRecord

from fl_geomedian import geometric_median
from tests.support.apps import Api, lines
from tests.support.command import invoke

START = {"0": np.zeros(300), "1": np.array(0)}
FILTER = {"num_malicious_nodes": 3, "spectral_filter": True}
EQUAL = {"spectral_filter": True}


def arrays_in(model):
    return model.to_numpy_ndarrays() if isinstance(model, ArrayRecord) else model


VALIDATED = EQUAL | {"validation_loss": lambda model: np.mean((arrays_in(model)[0] - 9) ** 2)}


def step(node, server_round):
    return 1 + np.random.default_rng([node, server_round]).normal(size=300)


def opposing(by):
    def train(model, node):
        change = step(node, int(model["1"])) - by * (node <= 3)
        return {"0": model["0"] + change, "1": model["1"] + 1}

    return train


def test_reports_and_the_log_give_weights_and_reasons(central, caplog):
    got = central.run(START, opposing(1.5), nodes=12, **FILTER)
    expected = sum(step(node, r) for node in range(4, 13) for r in range(3)) / 9
    assert got.model["0"] == pytest.approx(expected)
    report = got.strategy.reports[3]
    assert report.kept == {central.node(node): float(node > 3) for node in range(1, 13)}
    assert all("opposes the others" in report.reasons[central.node(node)] for node in (1, 2, 3))
    assert [line.count("keeps 0% of its weight") for line in lines(caplog, "Suspects")] == [3] * 3


@pytest.mark.parametrize("options", [FILTER, EQUAL, VALIDATED])
def test_a_clean_run_names_no_one(central, caplog, options):
    central.run(START, opposing(0), nodes=12, rounds=8, **options)
    assert not lines(caplog, "", 30)


def test_the_memory_is_saved_and_a_new_run_starts_without_it(central, tmp_path):
    train = opposing(0.35)
    whole = central.run(START, train, nodes=12, rounds=6, **FILTER)
    assert any(0 < kept < 1 for kept in whole.strategy.reports[4].kept.values())
    central.run(START, train, nodes=12, **FILTER).strategy.save(tmp_path / "run")
    strategy = central.build(START, **FILTER)
    strategy.load(tmp_path / "run")
    for _ in range(2):
        assert np.array_equal(
            central.serve(strategy, START, train, 12, 6).model["0"], whole.model["0"]
        )
        strategy.initial_parameters = central.legacy and central.build(START).initial_parameters


@pytest.mark.slow
@pytest.mark.parametrize("deltas", [False, True])
@pytest.mark.parametrize(("sign", "reason"), [(1, "steers the model"), (-1, "opposes the others")])
def test_one_node_that_leans_on_the_recent_progress_is_found(central, deltas, sign, reason):
    """Honest steps share nothing, so only the model's own course gives it away."""
    lean = np.random.default_rng(0).normal(size=300)

    def train(model, node):
        change = step(node, int(model["1"])) - 1 + (3 * lean if model["1"] < 3 else 0)
        change += 0.6 * sign * lean * (node == 1 and model["1"] >= 3)
        return {"0": change + model["0"] * (not deltas), "1": 1 + model["1"] * (not deltas)}

    report = central.run(
        START, train, nodes=12, rounds=8, deltas=deltas, **FILTER
    ).strategy.reports[8]
    assert list(report.suspects) == [central.node(1)]
    assert reason in report.reasons[central.node(1)]


@pytest.mark.parametrize(
    "options", [FILTER, VALIDATED, EQUAL | {"max_exchanges": 9}, EQUAL | {"mode": "nodes"}]
)
def test_peers_refuse_what_they_cannot_do(options):
    with pytest.raises(ValueError, match="cannot be combined"):
        Api(False, "PeerGeoMedian").build(START, **options)


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize(("length", "error"), [(300, 1e-6), (20_000, 0.03)])
def test_peers_in_process_filter_as_the_server_does(legacy, length, error):
    def train(model, node):
        change = 1 + np.random.default_rng(node).normal(size=length)
        return {
            "0": model["0"] + change * {1: 4, 2: -1, 3: 1e200}.get(node, 1),
            "1": np.array(node),
        }

    start = START | {"0": np.zeros(length)}
    options = {"defence": "filter", "node_sizes": {1: 9000}, "nodes": 8, "rounds": 4}
    central, by_peers = (
        Api(legacy, kind).run(start, train, **options).arrays
        for kind in ("GeoMedian", "PeerGeoMedian")
    )
    assert np.linalg.norm(by_peers[0] - central[0]) < error * np.linalg.norm(central[0])
    assert by_peers[1] == central[1] and central[0].mean() > 4


@pytest.mark.parametrize("as_table", [False, True])
def test_the_command_filters_files(tmp_path, as_table):
    rows = np.array([step(node, 0) - 1.5 * (node < 3) for node in range(12)])
    files = [tmp_path / "rows.csv"] if as_table else [tmp_path / f"{k}.npy" for k in range(12)]
    np.savetxt(tmp_path / "rows.csv", rows, delimiter=",")
    for k, row in enumerate(rows):
        np.save(tmp_path / f"{k}.npy", row)
    flags = "--spectral-filter", "--num-malicious-nodes", 3, "--output", tmp_path / "out.npy"
    clients = json.loads(invoke("median", *files, *flags, "--json").stdout)["clients"]
    assert [client.get("kept", 1) for client in clients] == [0] * 3 + [1] * 9
    assert np.load(tmp_path / "out.npy") == pytest.approx(rows[3:].mean(axis=0))
    assert invoke("median", *files, *flags).stdout.count("keeps 0%") == 3


@pytest.mark.parametrize("deltas", [False, True])
def test_the_loss_gets_whole_models_as_evaluate_fn_does(central, deltas):
    seen, start = [], START | {"0": np.full(300, 5.0), "2": np.ones(2)}

    def loss(model):
        assert isinstance(model, list if central.legacy else ArrayRecord)
        seen.append(arrays_in(model))
        return np.float32(-seen[-1][0].mean())

    def train(model, node):
        return opposing(1.5)(START if deltas else model, node)

    options = {"validation_loss": loss, "deltas": deltas, "trained_keys": ["0", "1"]}
    got = central.run(start, train, nodes=12, rounds=1, **EQUAL, **options)
    assert got.model["0"].mean() == pytest.approx(6, abs=0.1)
    assert len(seen) > 1
    assert all(5.5 < a.mean() < 6.1 and b == 1 and c.tolist() == [1, 1] for a, b, c in seen)


@pytest.mark.parametrize(
    ("loss", "kind", "words"),
    [
        (lambda model: 1 / 0, RuntimeError, "your validation_loss raised ZeroDivisionError"),
        (lambda model: (0.5, {}), TypeError, "must return one number"),
        (lambda model: "0.5", TypeError, "must return one number"),
        (0.5, TypeError, "must be a function"),
    ],
)
def test_a_fault_in_the_loss_is_the_users(central, loss, kind, words):
    with pytest.raises(kind, match=words):
        central.run(START, opposing(1.5), nodes=12, validation_loss=loss, **EQUAL)
    with pytest.raises(ValueError, match='defence="filter"'):
        central.build(START, validation_loss=len)


@pytest.mark.parametrize("options", [EQUAL, VALIDATED])
def test_each_modes_memory_is_saved(central, options, tmp_path):
    def train(model, node):
        moved = opposing(2)(model, node)
        return moved | {"0": moved["0"] + np.sin(np.arange(300)) * (node > 9)}

    whole = central.run(START, train, nodes=12, rounds=6, **options)
    assert whole.strategy.reports[6].reasons
    central.run(START, train, nodes=12, **options).strategy.save(tmp_path / "run")
    strategy = central.build(START, **options)
    strategy.load(tmp_path / "run")
    resumed = central.serve(strategy, START, train, 12, 6)
    assert np.array_equal(resumed.model["0"], whole.model["0"])


def test_the_command_has_the_filter_without_a_count(tmp_path):
    rows = np.array([step(node, 0) * (1e3 if node < 3 else 1) for node in range(12)])
    for k, row in enumerate(rows):
        np.save(tmp_path / f"{k:02}.npy", row)
    flags = "--defence", "filter", "--output", tmp_path / "out.npy"
    assert invoke("median", *sorted(tmp_path.iterdir()), *flags).stdout.count("keeps 0%") == 3
    expected = geometric_median(rows, spectral_filter=True).median
    assert np.load(tmp_path / "out.npy") == pytest.approx(expected, abs=1e-4)
