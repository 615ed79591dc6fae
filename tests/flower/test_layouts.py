"""Clients whose arrays are not quite the server's, or not real and finite."""

import numpy as np
import pytest
from flwr.serverapp.exception import AggregationError

from fl_geomedian import geometric_median
from tests.support.apps import Api, lines, notices, numbered, plus_one

START = numbered([np.zeros((3, 2), "f4"), np.zeros(2, "f4"), np.zeros(4, "i8")])


def sending(*arrays, keys=None):
    """Clients with arrays of their own, which they take from the server once it has them."""
    own = dict(zip(keys or numbered(arrays), arrays, strict=True))

    def train(model, node):
        fits = [v.shape for v in model.values()] == [v.shape for v in arrays]
        values = model.values() if fits else arrays
        return {k: v.astype(own[k].dtype) + own[k] + 1 for k, v in zip(own, values, strict=True)}

    return train


LAYOUTS = {
    "subset": (START, sending(START["0"]), "leave out '1', '2'"),
    "shapes": (START, sending(np.zeros((4, 2), "f4"), START["1"], START["2"]), "(4, 2)"),
    "more": (START, sending(*START.values(), np.zeros(1)), "add '3'"),
    "floats": (START, sending(START["0"], START["1"], np.full(4, 0.25)), "'2' as float64"),
    "wide integers": (numbered([np.zeros(2, "i1")]), sending(np.full(2, 999)), "as int64"),
    "empty": ({}, sending(*START.values()), "model is empty"),
    "small steps": (numbered([np.ones(3, "f2")]), sending(np.full(3, 2e-4 - 1, "f4")), "float32"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_most_nodes_set_the_layout_and_a_minority_does_not(api, name, caplog):
    start, train, words = LAYOUTS[name]
    expected = Api(False, "Flower").run(start, train).model  # the legacy mean truncates integers

    def with_two_hostile(model, node):
        return train(model, node) if node > 2 else [start, {"0": np.full(7, 1e9, "c16")}][node - 1]

    got = api.run(start, with_two_hostile).model
    assert list(got) == list(expected)
    for key in got:
        assert got[key] == pytest.approx(expected[key], rel=1e-5)
    (warning,) = notices(caplog, "layout-followed")
    assert words in warning


@pytest.mark.parametrize("options", [{}, {"num_malicious_nodes": 1, "exclude": "b"}])
def test_other_key_names(options):
    train = sending(np.zeros(3, "f4"), np.zeros(2, "f4"), keys=["w", "b"])
    model = Api(False, "GeoMedian").run({"b": np.zeros(1)}, train, **options).model
    assert {key: values.tolist() for key, values in model.items()} == {"w": [3] * 3, "b": [3] * 2}


@pytest.mark.parametrize(
    ("changers", "ends", "told"), [(2, [4], 0), (4, [2], 2), (5, [4, 2], 0)], ids=str
)
def test_in_mid_run_the_layout_changes_only_if_all_change(api, changers, ends, told, caplog):
    def train(model, node):
        unfrozen = "1" in model or (model["0"].max() >= 1.5 and node <= changers)
        return plus_one(model | {"1": model.get("1", np.zeros(2))} if unfrozen else model, node)

    got = api.run({"0": np.zeros(3)}, train, rounds=4)
    assert [values.max() for values in got.arrays] == pytest.approx(ends)
    assert len(notices(caplog, "layout-followed")) == len(ends) - 1
    assert len(notices(caplog, "no-model", naming="4 of the 5 nodes asked")) == told


def test_an_option_may_name_a_key_that_has_come_and_gone():
    def train(model, node):
        (values,) = model.values()
        return {"abcd"[round(values.max()) + 1]: values + 1}

    got = Api(False, "GeoMedian").run({"a": np.zeros(3)}, train, exclude="a")
    assert got.model["d"] == pytest.approx(3)


def test_a_minority_in_the_servers_layout_cannot_use_an_absence(api, caplog):
    def train(model, node):
        if node == 9:
            raise ConnectionError
        return {"0": model["0"] + 1} if node > 4 else {k: v + 99 for k, v in model.items()}

    assert not api.run(START, train, nodes=9, rounds=2).model["0"].any()
    assert notices(caplog, "no-model", naming="4 of the 9 nodes asked agree on a layout")


def test_trained_keys_stays_strict(api):
    with pytest.raises(AggregationError, match="trained_keys"):
        api.run(START, sending(START["0"]), trained_keys=[0, 1])


def test_a_wider_dtype_that_loses_nothing_is_converted(api, caplog):
    got = api.run(START, sending(*(v.astype("f8") for v in [START["0"], START["1"]]), START["2"]))
    assert [values.dtype for values in got.arrays] == ["f4", "f4", "i8"]
    assert not lines(caplog, "", 30)


@pytest.mark.parametrize("deltas", [False, True])
def test_a_step_that_rounding_swallows_is_reported_once(api, deltas, caplog):
    def train(model, node):
        step = np.float32(1e-4 if model["0"].any() else 1)
        return {"0": np.full(3, step) if deltas else model["0"].astype("f4") + step}

    assert api.run({"0": np.zeros(3, "f2")}, train, deltas=deltas).model["0"].tolist() == [1] * 3
    (warning,) = notices(caplog, "step-rounded")
    assert "float32" in warning


def test_a_subclass_may_merge_the_subset_into_the_whole_model():
    def merging(kind):
        class Merging(kind):
            def aggregate_train(self, server_round, replies):
                arrays, metrics = super().aggregate_train(server_round, replies)
                return type(arrays)({**self.whole, **arrays}), metrics

            def configure_train(self, server_round, arrays, config, grid):
                self.whole = arrays
                return super().configure_train(server_round, arrays, config, grid)

        return Merging

    for kind in ("GeoMedian", "Robust"):
        got = Api(False, kind).run(START, lambda m, node: {"1": m["1"] + 1}, subclass=merging)
        assert [values.max() for values in got.arrays] == [0, 3, 0]


@pytest.mark.parametrize("shape", [(), (3, 2)])
@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_complex_weights_get_the_median_in_the_plane(api, shape, dtype):
    pairs = np.random.default_rng(0).normal(size=(5, *shape, 2))
    pairs[0] = 1e30

    def train(model, node):
        return {"0": np.asarray(pairs[node - 1] @ [1, 1j], dtype, order="F")}

    got = api.run({"0": np.zeros(shape, dtype)}, train, rounds=1).model["0"]
    assert (got.dtype, got.shape) == (dtype, shape)
    assert got == pytest.approx(geometric_median(pairs).median @ [1, 1j], abs=1e-4)


MASK = np.triu(np.full((3, 3), -np.inf, "f4"), 1)


@pytest.mark.slow
@pytest.mark.parametrize("first", [MASK, np.zeros((3, 3), "f4"), None], ids=str)
@pytest.mark.parametrize("forged", [0, np.inf, np.nan])
def test_a_mask_stays_whatever_a_minority_sends(api, first, forged):
    def train(model, node):
        weights = model.get("0", START["1"]) + 1
        return {"0": weights, "1": MASK if node > 2 else np.full((3, 3), forged, "f4")}

    got = api.run({} if first is None else {"0": START["1"], "1": first}, train)
    assert got.model["0"].tolist() == [3, 3]
    assert np.array_equal(got.model["1"], MASK)


def test_observers_start_at_infinity_and_stay_within_the_honest_range(api):
    def train(model, node):
        return {"0": np.minimum(model["0"], np.float32([-np.inf, np.inf, 3, 4, 5][node - 1]))}

    assert api.run({"0": np.float32(np.inf)}, train).model["0"] == 4


def test_an_overflow_of_most_nodes_is_not_taken_for_a_mask(api):
    got = api.run(START, lambda model, node: model | {"1": np.full(2, np.inf, "f4")})
    assert not got.model["1"].any()


def test_a_mask_under_deltas(central):
    with np.errstate(invalid="ignore"):
        got = central.run({"0": MASK}, lambda m, node: {"0": np.ones((3, 3), "f4")}, deltas=True)
    assert np.array_equal(got.model["0"], MASK + 3)


def test_a_run_with_no_arrays_at_all_still_gives_metrics(api):
    got = api.run({}, metrics=lambda node: {"count": node})
    assert (got.model, got.evaluate["count"]) == ({}, 3)
