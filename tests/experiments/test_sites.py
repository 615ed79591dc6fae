"""Honest federations whose sites differ, and what the defences do to them."""

import numpy as np
import pytest

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.engines.run import run
from fl_geomedian.experiments.tasks.data import digits
from fl_geomedian.experiments.tasks.sites import Sites

TASK = digits()


def test_only_the_unusual_clients_hold_the_rare_class():
    sites = Sites(RunConfig(clients=8, byzantine=1, unusual="class", unusual_clients=2), TASK)
    shares = [np.mean(TASK.train_labels[part] == 9) for part in sites.parts]
    assert not any(shares[:6]) and all(0.1 < share <= 0.5 for share in shares[6:])
    accuracies = sites.client_accuracy(TASK.test_labels != 9, None)
    assert accuracies == (0, pytest.approx(1 - max(shares)))


def test_the_other_scanner_transposes_its_clients_images_and_their_share_of_the_tests():
    sites, rows = Sites(RunConfig(clients=4, byzantine=0, unusual="scanner"), TASK), np.arange(3)
    assert np.array_equal(sites.inputs(3, rows), sites.inputs(2, rows).swapaxes(2, 3))
    assert np.mean((sites.test_inputs != TASK.test_inputs).any(axis=(1, 2, 3))) == 89 / 359
    right = np.ones(359, bool)
    assert sites.client_accuracy(right, ~right) == (0, 0)


def test_local_steps_are_spread_over_the_clients():
    sites = Sites(RunConfig(clients=4, byzantine=0, local_steps=2, most_steps=8), TASK)
    assert [sites.steps(k) for k in range(4)] == [2, 4, 6, 8]


@pytest.mark.parametrize("attack", ["sign-flip", "label-flip", "backdoor-useful"])
def test_a_late_attack_changes_nothing_before_its_round(attack):
    options = {"clients": 5, "byzantine": 2, "rounds": 3, "aggregator": "fedavg"}
    clean, late = (run(RunConfig(attack=a, attack_from=3, **options)) for a in ("none", attack))
    assert late.losses[:3] == clean.losses[:3] and late.losses[3] != clean.losses[3]


def test_absent_clients_have_no_share():
    shares = run(RunConfig(clients=5, byzantine=2, rounds=1, attack="absent")).shares[0]
    assert [share > 0 for share in shares] == [False, False, True, True, True]


@pytest.mark.slow
def test_the_filter_keeps_a_rare_class_that_it_loses_with_a_known_f():
    def rare(name):
        sites = {"clients": 6, "byzantine": 1, "unusual": "class"}
        config = RunConfig(rounds=30, learning_rate=0.3, aggregator=name, **sites)
        return run(config).unusual_accuracy

    mean = rare("fedavg")
    assert rare("filter+geomedian") < mean - 0.3
    assert min(rare("filter-reported"), rare("filter-reported-loss")) > mean - 0.07


@pytest.mark.slow
def test_the_filter_withstands_attacks_built_against_it_and_a_loss_helps():
    def accuracy(name, attack):
        config = RunConfig(clients=10, byzantine=3, rounds=30, aggregator=name, attack=attack)
        return run(config).accuracy

    honest_alone = accuracy("fedavg", "absent")
    undefended = accuracy("fedavg", "stealth-decay")
    for attack in ("scatter", "stealth-decay"):
        without_loss = accuracy("filter-reported", attack)
        assert accuracy("filter-reported-loss", attack) > without_loss > honest_alone - 0.03
    assert without_loss > undefended + 0.03
