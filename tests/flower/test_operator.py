"""Bans, weights and trust."""

from logging import WARNING

import numpy as np
import pytest

from fl_geomedian import geometric_median
from tests.flower.test_filter import EQUAL, FILTER, VALIDATED, opposing
from tests.flower.test_filter import START as LONG
from tests.support.apps import lines, notices, plus_one

START = {"0": np.zeros(2), "1": np.array(0)}


def hostile_up_to(count):
    return lambda model, node: {"0": np.full(7, 1e9)} if node <= count else plus_one(model, node)


@pytest.mark.parametrize(
    "weights", [dict.fromkeys(range(1, 5), 0), lambda node: int(int(node) > 4)]
)
def test_a_banned_majority_counts_in_nothing(api, weights, caplog):
    def metrics(node):
        return {"score": 1e9 if node <= 4 else 0.5}

    got = api.run(START, hostile_up_to(4), nodes=7, metrics=metrics, node_weights=weights)
    assert (got.model["0"], got.model["1"]) == (pytest.approx(3), 3)
    assert (got.train["score"], got.evaluate["score"], got.train["geomedian-dropped"]) == (
        0.5,
        0.5,
        0,
    )
    assert got.strategy.reports[3].dropped == {api.node(k): "it is banned" for k in range(1, 5)}
    assert not lines(caplog, "", WARNING)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_ban_between_rounds(central, in_place):
    def ban(server_round):
        if server_round == 1 and in_place:
            strategy.node_weights["1"] = 0
        elif server_round == 1:
            strategy.node_weights = {1: 0}

    strategy = central.build(START, on_round=ban, node_weights={})
    central.serve(strategy, START, on_round=ban)
    assert [len(report.shares) for report in strategy.reports.values()] == [5, 4, 4]


@pytest.mark.parametrize("weighting", ["equal", "reported"])
def test_weights_multiply_the_votes(api, weighting):
    points = np.random.default_rng(0).normal(size=(5, 2))
    options = {"metrics": lambda node: {"num-examples": 3 + node}, "weighting": weighting}
    got = api.run(
        START, lambda m, node: m | {"0": points[node - 1]}, node_weights={1: 2, 4: 0.5}, **options
    )
    votes = np.array([2, 1, 1, 0.5, 1]) * (np.arange(4, 9) if weighting == "reported" else 1)
    assert got.model["0"] == pytest.approx(geometric_median(points, votes).median, abs=1e-4)


@pytest.mark.parametrize(
    "options", [{"node_weights": {1: 0, 71: 0}}, {"trusted_nodes": {1, 71}, **EQUAL}]
)
def test_an_id_that_fits_no_node_is_named_once(central, options, caplog):
    central.run(START, **options)
    (line,) = notices(caplog, "unknown-nodes", WARNING)
    assert "names '71', but" in line


def test_a_round_with_only_banned_nodes_says_so(central, caplog):
    assert not central.run(START, node_weights=lambda node: 0).model["0"].any()
    assert len(notices(caplog, "all-banned", WARNING)) == 3


@pytest.mark.parametrize("bad", [-1, np.nan, np.inf, "2", None, True])
def test_bad_weights_are_named(central, bad):
    with pytest.raises(ValueError, match="gives node 2 the weight"):
        central.build(START, node_weights={2: bad})
    with pytest.raises(ValueError, match=r"gives node '?\d'? the weight"):
        central.run(START, node_weights=lambda node: bad)
    strategy = central.build(START, node_weights={2: 3})
    with pytest.raises((TypeError, ValueError), match="node_weights"):
        strategy.node_weights = [1, 2]
    assert strategy.node_weights == {2: 3}


@pytest.mark.parametrize("options", [FILTER, EQUAL, VALIDATED])
def test_a_trusted_node_is_clipped_and_loses_nothing_else(central, options):
    got = central.run(LONG, opposing(2), nodes=12, rounds=5, trusted_nodes=[1], **options)
    kept = got.strategy.reports[5].kept
    assert kept[central.node(1)] == 1 and kept[central.node(2)] < 0.9
    got = central.run(LONG, opposing(1e6), nodes=12, trusted_nodes=[1], **options)
    assert 0 < got.strategy.reports[3].kept[central.node(1)] < 1e-5
    assert abs(got.model["0"].mean() - 3) < 1.2  # In each round it pulls with 2.5 spreads of 12.


def test_trust_needs_the_filter_and_ids(central):
    with pytest.raises(ValueError, match='defence="filter"'):
        central.build(START, trusted_nodes={1})
    with pytest.raises(TypeError, match="collection of node ids"):
        central.build(START, trusted_nodes=17, **EQUAL)


def test_a_resumed_run_that_has_lost_its_bans_says_so(api, tmp_path, caplog):
    api.run(START, rounds=1, node_weights={1: 0}).strategy.save(tmp_path / "run")
    for options, warnings in [({"node_weights": {1: 0}}, 0), ({}, 1)]:
        (strategy := api.build(START, **options)).load(tmp_path / "run")
        api.serve(strategy, START)
        assert len(notices(caplog, "weights-not-loaded", WARNING)) == warnings
