"""What the operator is told."""

from logging import ERROR, INFO, WARNING
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import Context, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.server import LegacyContext, ServerConfig
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow
from flwr.serverapp.exception import AggregationError

from fl_geomedian.aggregate.outliers import far_points
from fl_geomedian.experiments import LocalGrid
from tests.support.apps import Api, lines, notices, plus_one

START = {"0": np.zeros(50)}


def failing(nodes):
    def train(model, node):
        if node in nodes:
            raise MemoryError("out of memory")
        return plus_one(model, node)

    return train


def noisy(model, node):
    rng = np.random.default_rng([node, int(model["0"].sum() * 1e3) % 2**32])
    return {"0": model["0"] + 1 + rng.normal(size=50)}


def test_a_round_without_a_model_says_why_and_the_run_ends_with_an_error(api, caplog):
    got = api.run(START, failing([1, 2, 3]), rounds=4)
    failed = notices(caplog, "no-model", WARNING)
    assert len(failed) == 4
    assert all("min_good_replies is 3" in line and "out of memory" in line for line in failed)
    if api.legacy:  # it does not tell a strategy which round is the last
        assert lines(caplog, "", ERROR) == failed
    else:
        (last,) = lines(caplog, "", ERROR)
        assert "Nothing was aggregated in 4 rounds" in last
    assert set(got.strategy.reports[4].dropped) == set(map(api.node, [1, 2, 3]))


@pytest.mark.parametrize("deltas", [False, True])
@pytest.mark.parametrize("idle", [0, 3, 5])
def test_a_model_that_stands_still_is_told_once(api, caplog, deltas, idle):
    def train(model, node):
        start = START if deltas else model
        return start if node <= idle else noisy(start, node)

    api.run(START, train, deltas=deltas)
    assert len(notices(caplog, "stands-still", WARNING)) == (idle > 0)
    assert not lines(caplog, "inf times", WARNING)


@pytest.mark.parametrize("whole", [False, True])
def test_whole_models_sent_as_deltas_are_told(api, caplog, whole):
    first = {"0": np.arange(50.0)}
    api.run(first, lambda model, node: noisy(model if whole else START, node), deltas=True)
    assert len(notices(caplog, "not-deltas", WARNING)) == whole


def test_max_failed_rounds_counts_rounds_in_a_row(api):
    calls = []

    def train(model, node):
        calls.append(node)
        return failing([] if 10 < len(calls) <= 15 else range(9))(model, node)

    with pytest.raises(AggregationError, match=r"3 rounds in a row .* max_failed_rounds"):
        api.run(START, train, rounds=9, max_failed_rounds=3)
    assert len(calls) == 5 * 6


@pytest.mark.parametrize(
    ("faulty", "options", "raises"),
    [(9, {}, True), (5, {}, True), (4, {}, False), (5, {"min_good_replies": 4}, False)],
)
def test_one_structural_fault_of_most_nodes_ends_the_run(api, faulty, options, raises):
    def run(rounds):
        def metrics(node):
            return {"num-examples": -node} if node <= faulty else {}

        return api.run(START, nodes=9, rounds=rounds, metrics=metrics, **options)

    run(2)
    if raises:
        with pytest.raises(AggregationError, match=r"first 3 rounds.*must report 'num.examples'"):
            run(3)
    else:
        assert run(4).model["0"] == pytest.approx(4)


def test_one_of_two_nodes_trains_with_a_warning(api, caplog):
    assert api.run(START, failing([1]), nodes=2).model["0"] == pytest.approx(3)
    assert len(notices(caplog, "few-replies", WARNING, naming="With one reply")) == 1


def test_suspects_are_named_and_the_table_counts_them(api, caplog):
    def train(model, node):
        return {"0": model["0"] - 9} if node == 7 else noisy(failing([2])(model, node), node)

    got = api.run(START, train, nodes=9)
    assert [line.count("node") for line in notices(caplog, "suspects", WARNING)] == [1, 1, 1]
    assert list(got.strategy.reports[2].suspects) == [api.node(7)]
    if api.legacy:
        return
    rows = {
        row[0].strip("'"): row[1:] for row in map(str.split, lines(caplog, "\t")) if len(row) == 5
    }
    assert (rows["7"][:3], rows["2"], rows["1"][:3]) == (
        ["3", "0", "3"],
        ["0", "3", "0", "0.000"],
        ["3", "0", "0"],
    )
    assert sum(float(rows[str(node)][3]) for node in range(1, 10)) == pytest.approx(1, abs=0.01)


def test_a_clean_run_has_no_warning(api, caplog):
    api.run(START, noisy, nodes=8, rounds=5)
    assert not lines(caplog, "", WARNING)


@pytest.mark.parametrize("n", [3, 5, 20, 200])
@pytest.mark.parametrize("d", [1, 2, 10, 1000])
def test_chance_seldom_makes_a_suspect(n, d):
    rounds = np.random.default_rng([n, d]).normal(size=(100 if d < 1000 else 5, n, d))
    distances = np.linalg.norm(rounds - np.median(rounds, axis=1, keepdims=True), axis=2)
    assert not any(far_points(own, d, 0) for own in distances)


def test_only_changed_settings_are_logged(caplog):
    Api(False, "GeoMedian").run(START, rounds=1, num_malicious_nodes=1)
    (line,) = lines(caplog, "Geometric median", INFO)
    assert line.endswith("num_malicious_nodes=1, pre_aggregators='arc+nnm'")
    assert not lines(caplog, "bucket_size")


def test_reports_are_bounded_and_start_afresh(api):
    strategy = api.run(START, rounds=5, max_reports=3).strategy
    assert list(strategy.reports) == [3, 4, 5]
    strategy.initial_parameters = api.build(START).initial_parameters if api.legacy else None
    assert list(api.serve(strategy, START, rounds=2).strategy.reports) == [1, 2]


def workflow(strategy, fit_workflow=None, mods=()):
    class Client(NumPyClient):
        def fit(self, parameters, config):
            return [parameters[0] + 0.1], 10, {}

    grid = LocalGrid(ClientApp(lambda context: Client().to_client(), list(mods)), 5)
    grid.set_run(SimpleNamespace(run_id=1))
    context = LegacyContext(Context(1, 0, {}, RecordDict(), {}), ServerConfig(2), strategy)
    DefaultWorkflow(fit_workflow)(grid, context)


@pytest.mark.parametrize("kind", ["GeoMedian", "Robust", "PeerGeoMedian"])
def test_secure_aggregation_is_refused(kind):
    with pytest.raises(AggregationError, match=r"SecAgg\+.*only the mean"):
        workflow(Api(True, kind).build(START), SecAggPlusWorkflow(3, 2), [secaggplus_mod])


def test_the_default_legacy_workflow_is_not_taken_for_secure_aggregation(caplog):
    strategy = Api(True, "GeoMedian").build(START, fraction_evaluate=0.0)
    workflow(strategy)
    assert list(strategy.reports) == [1, 2]
    assert not notices(caplog, "results-are-one-object")
