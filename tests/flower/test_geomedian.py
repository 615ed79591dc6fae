import inspect

import numpy as np
import pytest
from flwr.app import Array, ConfigRecord, MetricRecord
from flwr.serverapp.strategy import FedAvg

from fl_geomedian import geometric_median
from fl_geomedian.flower import GeoMedian, PeerGeoMedian, Robust
from tests.support import replies
from tests.support.apps import notices
from tests.support.problems import within_bound
from tests.support.replies import grid_with, initial, step, vector


def robust_fedavg(**options):
    inner = {name: options.pop(name) for name in list(options) if name.endswith("aggr_fn")}
    return Robust(FedAvg(**inner), **options)


STRATEGIES = {"GeoMedian": GeoMedian, "PeerGeoMedian": PeerGeoMedian, "Robust": robust_fedavg}


@pytest.fixture(params=STRATEGIES)
def make(request):
    return STRATEGIES[request.param]


@pytest.mark.parametrize("fault", replies.FAULTS)
def test_no_bad_reply_stops_a_run_or_moves_the_model_past_the_bound(make, fault, caplog):
    result = make().start(grid_with(replies.FAULTS[fault], hostile=(1, 5)), initial(), 2)
    honest = [2 * step(node) for node in (2, 3, 4, 6, 7)]
    assert within_bound(vector(result.arrays), honest, 2 / 7)
    assert [(k, a.numpy().dtype) for k, a in result.arrays.items()] == [
        (k, a.numpy().dtype) for k, a in initial().items()
    ]
    assert result.arrays["count"].numpy() == 2
    train, evaluate = result.train_metrics_clientapp[2], result.evaluate_metrics_clientapp[2]
    assert train["geomedian-dropped"] == 2 * (fault in replies.DROPPED)
    assert train["geomedian-accepted"] == 7 - train["geomedian-dropped"]
    if make is PeerGeoMedian:
        assert train["geomedian-converged"]
    else:
        assert train["geomedian-residual"] <= 1e-6
    assert evaluate["geomedian-dropped"] == 2 * (fault in replies.DROPPED_METRICS)
    for metrics in (train, evaluate):
        assert 1.02 <= metrics["loss"] <= 1.07
        assert "accuracy" not in metrics
    lines = notices(caplog, "reply-dropped")
    assert len(lines) == 2 * (train["geomedian-dropped"] + evaluate["geomedian-dropped"])
    assert all(line.isprintable() and len(line) < 700 for line in lines)
    assert all("node 1:" in line or "node 5:" in line for line in lines)


@pytest.mark.parametrize("fault", replies.METRIC_FAULTS)
def test_a_users_metric_function_still_works(make, fault):
    def least(contents, key):
        assert all(content["metrics"][key] > 0 for content in contents)
        return MetricRecord({"least": min(content["metrics"]["loss"] for content in contents)})

    strategy = make(train_metrics_aggr_fn=least, evaluate_metrics_aggr_fn=least)
    result = strategy.start(grid_with(replies.FAULTS[fault], hostile=(7,)), initial(), 1)
    assert result.train_metrics_clientapp[1]["least"] == 1.01
    assert result.evaluate_metrics_clientapp[1]["least"] == 1.01


def test_a_metric_function_that_a_client_breaks_gives_way_to_medians(make, caplog):
    def squares(contents, key):
        return MetricRecord({"squares": sum(c["metrics"]["loss"] ** 2 for c in contents)})

    grid = grid_with(replies.FAULTS["huge loss"])
    result = make(train_metrics_aggr_fn=squares).start(grid, initial(), 1)
    assert result.train_metrics_clientapp[1]["loss"] == 1.05
    assert notices(caplog, "metrics-function-failed", naming="OverflowError")


def test_repeated_and_unasked_replies_get_no_vote(make):
    strategy, grid = make(), grid_with(replies.FAULTS["largest values"])
    sent = list(strategy.configure_train(1, initial(), ConfigRecord(), grid))
    answers = list(grid.send_and_receive(sent))
    larger = grid_with(nodes=8)
    stranger = larger.send_and_receive(
        FedAvg().configure_train(1, initial(), ConfigRecord(), larger)
    )
    arrays, metrics = strategy.aggregate_train(1, iter(answers[:1] * 20 + answers + stranger[-1:]))
    assert (metrics["geomedian-accepted"], metrics["geomedian-dropped"]) == (7, 21)
    assert within_bound(vector(arrays), [step(node) for node in range(2, 8)], 1 / 7)
    assert strategy.reports[1].dropped == {
        1: "it has already replied",
        "unknown": "it names node 8, but answers no message of this round. If it is late, as in "
        "asynchronous training, set or raise max_staleness",
    }
    assert all(len(answer.content["arrays"]) == 3 for answer in answers)


@pytest.mark.parametrize(
    ("options", "hostile"), [({}, range(1, 8)), ({}, range(1, 6)), ({"min_good_replies": 7}, [1])]
)
def test_with_too_few_good_replies_the_previous_model_stays(make, options, hostile):
    result = make(**options).start(grid_with(replies.FAULTS["nan"], hostile), initial(), 2)
    assert dict(result.arrays) == dict(initial())
    assert result.train_metrics_clientapp[2]["geomedian-dropped"] == len(hostile)


def test_a_minority_cannot_stall_three_nodes(make):
    result = make().start(grid_with(replies.FAULTS["nan"], nodes=3), initial(), 1)
    gaps = [np.linalg.norm(vector(result.arrays) - step(node)) for node in (2, 3)]
    assert sum(gaps) == pytest.approx(np.linalg.norm(step(2) - step(3)), rel=1e-5)


@pytest.mark.parametrize(
    ("weighting", "weights"),
    [("equal", [1] * 7), ("capped", [2] + [1] * 6), ("reported", [2**62] + [10] * 6)],
)
def test_weighting(make, weighting, weights):
    strategy = make(weighting=weighting)
    result = strategy.start(grid_with(replies.FAULTS["huge examples"]), initial(), 1)
    expected = geometric_median([step(node) for node in range(1, 8)], weights)
    assert vector(result.arrays) == pytest.approx(expected.median, abs=1e-5)
    report = strategy.reports[1]
    assert list(report.distances.values()) == pytest.approx(expected.distances, abs=1e-5)
    assert list(report.shares.values()) == pytest.approx(expected.coefficients, abs=1e-4)


def test_reordered_keys_and_transposed_memory_are_read_rightly(make):
    def shuffle(content):
        arrays = content["arrays"]
        arrays["w"] = Array(np.asfortranarray(arrays.pop("w").numpy()))

    plain = make().start(grid_with(), initial(), 1).arrays
    assert dict(make().start(grid_with(shuffle, range(1, 5)), initial(), 1).arrays) == dict(plain)


@pytest.mark.parametrize("options", [{}, {"num_malicious_nodes": 1}])
@pytest.mark.parametrize("nodes", [range(1, 3), range(1, 7), range(1, 8)])
def test_fortran_order_in_any_share_of_the_replies(nodes, options):
    def transpose(content):
        content["arrays"]["w"] = Array(np.asfortranarray(content["arrays"]["w"].numpy()))

    plain = GeoMedian(**options).start(grid_with(), initial(), 1).arrays
    mixed = GeoMedian(**options).start(grid_with(transpose, nodes), initial(), 1).arrays
    assert mixed["w"].shape == plain["w"].shape
    assert vector(mixed) == pytest.approx(vector(plain), abs=1e-6)


def test_takes_every_fedavg_argument_with_its_default():
    ours = inspect.signature(GeoMedian).parameters
    for place, (name, parameter) in enumerate(inspect.signature(FedAvg).parameters.items()):
        assert (list(ours)[place], ours[name].default) == (name, parameter.default)


@pytest.mark.parametrize(
    "options",
    [
        {"weighting": "size"},
        {"weight_cap": 0.5},
        {"min_good_replies": 0},
        {"tole": 1},
        {"metrics": "max"},
        {"max_failed_rounds": 0},
        {"max_reports": 0},
    ],
)
def test_bad_options_fail_at_construction(make, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        make(**options)
