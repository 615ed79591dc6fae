"""Nodes that send the model back unchanged."""

from logging import WARNING

import numpy as np
import pytest

from tests.support.apps import Api, codes, notices

START = {"0": np.ones(10, "f4")}


def with_idle(idle, length=0.0, deltas=False):
    """Ten non-IID nodes, each of which learns one coordinate."""

    def train(model, node):
        step = np.eye(10, dtype="f4")[node - 1] * (length if node in idle else 1)
        return {"0": step if deltas else model["0"] + step}

    return train


@pytest.mark.parametrize("deltas", [False, True])
@pytest.mark.parametrize("length", [0, 0.01])
def test_idle_nodes_are_named_with_the_option_that_helps(api, length, deltas, caplog):
    run = api.run(START, with_idle({1, 4, 7}, length, deltas), nodes=10, rounds=2, deltas=deltas)
    idle = run.strategy.reports[2].idle
    assert idle == pytest.approx(dict.fromkeys(map(api.node, (1, 4, 7)), length), abs=2e-3)
    assert len(notices(caplog, "idle-nodes", WARNING)) == 2
    (warning,) = notices(caplog, "idle-share", WARNING, naming="have 30% of the weight")
    assert "filter" in warning


def test_the_median_stays_exact_and_the_filter_trains_on(caplog):
    api, train = Api(False, "GeoMedian"), with_idle({1, 4, 7})
    assert (api.run(START, train, nodes=10).model["0"] == 1).all()
    caplog.clear()
    run = api.run(START, train, nodes=10, spectral_filter=True)
    assert run.model["0"][1] > 1.1 and len(run.strategy.reports[3].idle) == 3
    assert not notices(caplog, "idle-share")


@pytest.mark.parametrize("length", [0.1, 1])
def test_a_small_site_with_a_short_step_is_not_idle(length, caplog):
    run = Api(False, "GeoMedian").run(START, with_idle({1}, length), nodes=10)
    assert not run.strategy.reports[3].idle and not notices(caplog, "idle-nodes")


def test_the_report_names_idle_nodes(tmp_path):
    run = Api(False, "GeoMedian").run(START, with_idle({4}), nodes=10)
    assert "Idle: node 4 (3 rounds)" in run.strategy.write_report(tmp_path).read_text()
    rows = (tmp_path / "nodes.csv").read_text().splitlines()
    assert [row[:9] for row in rows if "idle" in row] == ["1,4,idle,", "2,4,idle,", "3,4,idle,"]


def test_a_layer_that_a_minority_freezes_is_named(caplog):
    def train(model, node):
        return with_idle({1, 2, 3, 4})(model, node) | {"1": model["1"] + 1}

    Api(False, "GeoMedian").run(START | {"1": np.zeros(9)}, train, nodes=10, per_layer=True)
    (line,) = notices(caplog, "layer-frozen", WARNING)
    assert "'0'" in line and "1, 2, 3, 4" in line


def test_a_model_whose_excluded_head_trains_does_not_stand_still(caplog):
    def train(model, node):
        return model | {"1": model["1"] + 1}

    Api(False, "GeoMedian").run(START | {"1": np.zeros(9)}, train, exclude="1")
    assert "stands-still" not in codes(caplog)
