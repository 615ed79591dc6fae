"""`Aggregator` in a loop of one's own."""

import subprocess
import sys
from collections import OrderedDict

import numpy as np
import pytest
import torch

from fl_geomedian import Aggregator
from tests.support.apps import Api, codes

SITES = ["porto", "lund", "graz", "riga", "bern"]
START = {"w": np.zeros(30, "f4")}


def trained(model, number=0):
    """Bern flips its sign."""
    rng = np.random.default_rng(number)
    steps = {site: rng.normal(1, 0.3, 30) * (-9 if site == "bern" else 1) for site in SITES}
    return {site: {"w": model["w"] + step.astype("f4")} for site, step in steps.items()}


def test_it_imports_neither_flower_nor_torch_and_geomedian_loads_no_network():
    code = (
        "import sys; from fl_geomedian import Aggregator;"
        "Aggregator(defence='filter').aggregate([0.0], [[1.0], [2.0], [3.0]]);"
        "assert not {'flwr', 'torch', 'networkx'} & sys.modules.keys();"
        "from fl_geomedian.flower import GeoMedian, Robust, legacy;"
        "assert 'fl_geomedian.network' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_report_names_the_attacker(tmp_path):
    aggregator = Aggregator(defence="filter")
    result = aggregator.aggregate(START, trained(START))
    assert result.model["w"].mean() == pytest.approx(1, abs=0.1) and not result.failure
    assert list(result.report.suspects) == ["bern"] and aggregator.reports == {1: result.report}
    assert "bern" in aggregator.write_report(tmp_path).read_text()


@pytest.mark.parametrize(
    "bad",
    [None, "text", [1.0], {}, {"w": "text"}, {"w": np.zeros(3)}, {"w": np.full(30, np.nan)}, 7],
    ids=repr,
)
def test_a_bad_update_is_dropped(bad):
    result = Aggregator().aggregate(START, trained(START) | {"bern": bad})
    assert list(result.report.dropped) == ["bern"] and result.model["w"].min() > 0


def test_a_round_with_too_few_updates_says_so(caplog):
    updates = dict.fromkeys(SITES) | {"porto": START}
    aggregator = Aggregator(max_failed_rounds=2)
    result = aggregator.aggregate(START, updates)
    assert "min_good_replies" in result.failure and not result.model["w"].any()
    assert "no-model" in codes(caplog)
    with pytest.raises(RuntimeError, match="max_failed_rounds"):
        aggregator.aggregate(START, updates)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_a_state_dict_comes_back_as_one_that_shares_no_memory(dtype):
    net = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.BatchNorm1d(2)).to(dtype)
    state = net.state_dict()
    updates = [OrderedDict((k, v + step) for k, v in state.items()) for step in (1, 2, 99)]
    aggregator = Aggregator()
    model = aggregator.aggregate(state, updates).model
    assert type(model) is OrderedDict
    assert all(torch.equal(model[key], updates[1][key]) for key in state)
    net.load_state_dict(model)
    model["0.bias"].zero_()
    assert aggregator._coordinator.journal.moves()[1] == pytest.approx(2 * 16**0.5, rel=0.01)


def test_lists_of_layers_and_lone_arrays_keep_their_form():
    layers = [[np.full(2, value), np.array(1)] for value in (1.0, 2.0, 9.0)]
    assert Aggregator().aggregate([np.zeros(2), np.array(0)], layers).model[0].tolist() == [2, 2]
    assert Aggregator().aggregate(np.zeros(1), np.array([[1.0], [2], [9]])).model.tolist() == [2]


def test_sizes_weights_and_bans():
    updates, examples = trained(START), dict.fromkeys(SITES, 1) | {"lund": 100}
    by_size = Aggregator(weighting="reported").aggregate(START, updates, examples=examples)
    assert np.array_equal(by_size.model["w"], updates["lund"]["w"])
    aggregator = Aggregator()
    aggregator.node_weights = {"bern": 0}
    assert aggregator.aggregate(START, updates).report.dropped == {"bern": "it is banned"}
    with pytest.raises(ValueError, match="examples is empty"):
        aggregator.aggregate(START, updates, examples={})
    with pytest.raises(ValueError, match="no entry for the client 'porto'"):
        aggregator.aggregate(START, updates, examples={"lund": 1})


@pytest.mark.parametrize("options", [{}, {"num_malicious_nodes": 1}])
def test_a_loaded_run_goes_on_to_the_same_bits(options, tmp_path):
    whole, model = Aggregator(defence="filter", **options), START
    for number in range(6):
        model = whole.aggregate(model, trained(model, number)).model
        if number == 2:
            whole.save(tmp_path / "run.zip")
    resumed = Aggregator(defence="filter", **options)
    saved = resumed.load(tmp_path / "run.zip", like={"w": torch.zeros(30)})
    again = {"w": saved.model["w"].numpy()}
    for number in range(saved.round, 6):
        again = resumed.aggregate(again, trained(again, number)).model
    assert np.array_equal(again["w"], model["w"]) and max(resumed.reports) == 6
    assert Api(False, "GeoMedian").build(START).load(tmp_path / "run.zip").round == 3


def test_ids_and_sizes_may_come_from_numpy_or_torch(tmp_path):
    updates = dict(zip(np.array(SITES), trained(START).values(), strict=True))
    aggregator = Aggregator(defence="filter")
    examples = dict(zip(SITES, torch.tensor([3, 4, 5, 6, 7]), strict=True))
    assert not aggregator.aggregate(START, updates, examples=examples).report.dropped
    aggregator.save(tmp_path / "run.zip")
    assert Aggregator(defence="filter").load(tmp_path / "run.zip").round == 1
    with pytest.raises(ValueError, match="other keys or shapes"):
        aggregator.load(tmp_path / "run.zip", like={"v": np.zeros(30)})


def test_weighting_by_reported_size_needs_the_sizes():
    with pytest.raises(ValueError, match="needs examples"):
        Aggregator(weighting="reported").aggregate(START, trained(START))
