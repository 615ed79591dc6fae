"""Server optimisers under Robust leave the model whole."""

import numpy as np
import pytest

from fl_geomedian.model.batch_norm import find_statistics
from tests.support.apps import notices, numbered

OPTIMISERS = {"FedAvgM": {"server_momentum": 0.9}, "FedAdam": {}, "FedYogi": {}, "FedAdagrad": {}}
ZEROS, ONES, MIXED = np.zeros(3, "f4"), np.ones(3, "f4"), np.array([1, -1, 2], "f4")
KERNEL = np.zeros((4, 3), "f4")


@pytest.fixture(params=OPTIMISERS)
def inner(request):
    return {"inner": request.param, **OPTIMISERS[request.param]}


@pytest.mark.parametrize(
    ("arrays", "expected"),
    [
        ([KERNEL, ZEROS, ONES, ZEROS, ZEROS, ONES, KERNEL, ZEROS], {4, 5}),  # Keras
        ([KERNEL, ONES, MIXED, ONES, ONES], {3, 4}),  # trained, with no bias, after a ReLU
        ([KERNEL, ZEROS, ZEROS, ONES], {2, 3}),  # with no scale
        ([KERNEL, ONES, ZEROS, ZEROS, ONES, ONES, ZEROS], {3, 4}),  # then LayerNorm
        ([ONES, ZEROS, ZEROS, ONES, np.array(0)], {2, 3, 4}),  # PyTorch
        ([ONES, ZEROS, ZEROS, ONES, np.array(7.0)], {2, 3, 4}),
        ([KERNEL, ZEROS, ONES, ZEROS, KERNEL], set()),  # LayerNorm
        ([KERNEL, ONES, ONES, ONES, KERNEL], set()),  # RMSNorm, three times
    ],
)
def test_statistics_are_found_by_position(arrays, expected):
    model = numbered(arrays)
    shapes = {key: values.shape for key, values in model.items()}
    assert set(map(int, find_statistics(shapes, model.get))) == expected


def test_kerass_statistics_take_the_median(robust, inner):
    def train(model, node):
        return model | {"0": model["0"] + 0.01 * node, "5": 0.25 * model["5"] + 0.75 * 0.007}

    start = numbered([KERNEL, ZEROS, ONES, ZEROS, ZEROS, ONES])
    got = robust.run(start, train, nodes=3, rounds=10, **inner).model
    assert got["5"] == pytest.approx(0.007, rel=1e-3)
    assert got["0"].min() > 0.1


def test_a_variance_in_an_unknown_place_is_warned_of(robust, caplog):
    robust.run({"0": ONES / 100}, lambda m, node: {"0": ONES / 1000}, inner="FedAdam", rounds=2)
    assert "bypass" in notices(caplog, "optimiser-negative", 30)[0]


def test_every_kind_of_entry_comes_through(robust, inner):
    mask = np.array([0, -np.inf], "f4")
    start = numbered(
        [np.ones(9, "f2"), np.array([True]), mask, np.array(2**60 + 1), np.zeros(2, "c8")]
    )

    def train(model, node):
        half = model["0"] + np.arange(9, dtype="f2") / 64  # the first does not move
        return numbered([half, ~model["1"], mask, model["3"] + 1, model["4"] + np.complex64(0.1j)])

    got = robust.run(start, train, **inner).model
    assert [values.dtype for values in got.values()] == [v.dtype for v in start.values()]
    assert got["0"][0] == 1 and (got["0"][1:] > 1.01).all()
    assert (got["1"].tolist(), got["2"].tolist(), got["3"]) == ([False], [0, -np.inf], 2**60 + 4)
    assert (got["4"].imag > 0.01).all() and not got["4"].real.any()


@pytest.mark.parametrize("trouble", ["failure", "overflow"])
def test_a_lost_first_round_leaves_no_trace(robust, inner, trouble, caplog):
    calls = []

    def train(model, node):
        calls.append(node)
        if len(calls) <= 5:
            return {"0": ONES * (np.nan if trouble == "failure" else 3e38)}
        return {"0": model["0"] + ONES / 10}

    rate = {"server_learning_rate": 2.0} if inner["inner"] == "FedAvgM" else {}
    got = robust.run({"0": ZEROS}, train, **inner, **rate).model["0"]
    calls[:] = [0] * 5
    clean = robust.run({"0": ZEROS}, train, rounds=2, **inner, **rate).model["0"]
    assert got == pytest.approx(clean, rel=0.2 if inner["inner"] == "FedAdam" else 1e-6)
    assert notices(caplog, "no-model", naming="Round 1 ")


def test_momentum_that_overflows_again_and_again_is_cleared(robust):
    def train(model, node):
        return {"0": ONES * (3e38 if not model["0"].any() else 2.9e38)}

    got = robust.run({"0": ZEROS}, train, rounds=4, inner="FedAvgM", server_momentum=0.9)
    assert got.model["0"] == pytest.approx(2.9e38)


def test_swollen_moments_are_reported(robust, caplog):
    def train(model, node):
        return {"0": model["0"] + (0.1 if model["0"].any() else 1e18)}

    robust.run({"0": ZEROS}, train, inner="FedAdagrad")
    assert notices(caplog, "optimiser-stalled", 30)


def test_a_step_that_float16_swallows_is_reported(robust, caplog):
    robust.run({"0": np.full(3, 64, "f2")}, inner="FedAdam", eta=1e-3)
    assert notices(caplog, "step-rounded", 30)


def test_an_optimiser_follows_the_clients_layout(robust, inner):
    def train(model, node):
        return {"0": model.get("0", ZEROS) + 1}

    got = robust.run({}, train, **inner).model["0"]
    later = robust.run({"0": ONES}, train, rounds=2, **inner).model["0"]
    assert got == pytest.approx(later, rel=0.05)
