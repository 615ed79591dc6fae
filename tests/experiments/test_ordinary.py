"""Unequal sizes, Adam, regression and faults, and the attacks and rivals that go with them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg

from fl_geomedian.experiments import AttackGrid, Scene, Task
from fl_geomedian.experiments.attacks.faults import misread
from fl_geomedian.experiments.attacks.poison import poisoned
from fl_geomedian.experiments.attacks.registry import ATTACKS
from fl_geomedian.experiments.baselines.registry import Server, make_strategy
from fl_geomedian.experiments.baselines.rules import FlTrust, NormClipping
from fl_geomedian.experiments.config import RunConfig, make_config
from fl_geomedian.experiments.engines.naming import faulty_named, honest_suspected
from fl_geomedian.experiments.engines.run import run
from fl_geomedian.experiments.sweep.store import Store
from fl_geomedian.experiments.tasks.data import digits
from fl_geomedian.experiments.tasks.sites import Sites
from fl_geomedian.experiments.tasks.training import ClientTrainer
from fl_geomedian.flower import RoundReport
from tests.support.replies import grid_with, initial, step, vector

TASK = digits()
RNG = np.random.default_rng(0)
HONEST, OWN, MODEL = RNG.normal(1, 1, (6, 40)), RNG.normal(1, 1, (3, 40)), RNG.normal(size=40)
SCENE = Scene(HONEST, 3, RNG, own=OWN, model=MODEL, shapes=[(6, 5), (10,)])
UNEQUAL = {"sizes": "100:400:50:200", "byzantine": 1, "local-epochs": 1, "weighting": "size"}


def config(**changes):
    return make_config(UNEQUAL | {"rounds": 3, "split": "iid"} | changes)


def update(settings, partition=0):
    trainer = ClientTrainer(settings)
    trained = trainer.train(trainer.initial, partition, 1)["arrays"]
    return np.concatenate(
        [(trained[k].numpy() - trainer.initial[k].numpy()).ravel() for k in trained]
    )


@pytest.mark.parametrize("changes", [{}, {"split": "dirichlet"}, {"unusual": "class"}])
def test_sites_have_exactly_the_given_sizes_and_share_no_example(changes):
    parts = Sites(config(**changes), TASK).parts
    assert [len(part) for part in parts] == [100, 400, 50, 200]
    assert len(set(np.concatenate(parts))) == 750


def test_a_low_alpha_skews_sites_of_given_sizes():
    def commonest(**changes):
        labels = TASK.train_labels[Sites(config(**changes), TASK).parts[0]]
        return np.bincount(labels).max() / len(labels)

    assert commonest() < 0.2 < 0.35 < commonest(split="dirichlet", alpha=0.1)


@pytest.mark.parametrize(("choice", "place"), [("largest", 1), ("smallest", 2)])
def test_the_chosen_site_becomes_the_faulty_one_and_keeps_its_data(choice, place):
    chosen = Sites(config(byzantine_sites=choice), TASK).parts[0]
    assert np.array_equal(chosen, Sites(config(), TASK).parts[place])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sizes": "5,5"}, "positive counts"),
        ({"sizes": "5:0"}, "positive counts"),
        ({"sizes": 5}, "positive counts"),
        ({"clients": 3}, "lists 4 clients"),
        ({"sizes": "5000:5"}, "add up to 5005"),
        ({"split": "by-label"}, "iid or dirichlet"),
        ({"optimiser": "adam", "momentum": 0.5}, "not to adam"),
        ({"dataset": "friedman", "attack": "wrong-labels"}, "needs classes"),
        ({"aggregator": "arc+filter-reported"}, "no step"),
    ],
)
def test_senseless_settings_are_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        run(config(**changes))


@pytest.mark.parametrize("dataset", ["digits", "friedman"])
@pytest.mark.parametrize("optimiser", ["sgd", "adam"])
def test_training_in_numpy_takes_the_same_steps_as_torch(dataset, optimiser):
    settings = config(dataset=dataset, optimiser=optimiser, learning_rate=0.01)
    with_torch = update(replace(settings, train_step="cross-entropy"), 1)
    assert abs(with_torch).max() > 0.005
    assert update(settings, 1) == pytest.approx(with_torch, abs=2e-5)


def test_a_regression_is_learnt_and_wrong_units_harm_it():
    def error(attack):
        result = run(config(dataset="friedman", aggregator="fedavg", attack=attack, rounds=15,
                            learning_rate=0.03, byzantine_sites="largest"))  # fmt: skip
        return result.losses[-1], result.accuracy

    mse, r_squared = error("none")
    assert r_squared > 0.6 and mse == pytest.approx(1 - r_squared, rel=0.1)
    assert error("wrong-units")[0] > 5 * mse
    with pytest.raises(ValueError, match="finite numbers"):
        Task(np.ones((1, 2)), [np.nan], np.ones((1, 2)), [0.5], regression=True)


def test_faults_change_what_a_site_reads():
    inputs, labels = np.ones((2, 3)), np.array([3, 9])
    assert misread("wrong-labels", inputs, labels, 10, None)[1].tolist() == [4, 0]
    assert (misread("wrong-units", inputs, labels, 10, None)[0] == 10).all()
    assert misread("wrong-units", inputs, labels / 1, 1, 2)[1].tolist() == [6, 18]
    assert poisoned("erase", inputs, labels, 10, 1)[1].tolist() == [3, 0]


def test_a_wrong_rate_affects_only_the_faulty_site():
    faulty = config(attack="wrong-rate", learning_rate=0.01)
    assert update(faulty) == pytest.approx(update(config(learning_rate=0.1)), abs=1e-6)
    assert np.array_equal(update(faulty, 1), update(config(learning_rate=0.01), 1))


def test_sparse_evaluation_keeps_the_last_round():
    every, sparse = (run(config(rounds=5, evaluate_every=k)) for k in (1, 2))
    assert sparse.evaluated_rounds == [0, 2, 4, 5]
    assert sparse.losses == [every.losses[k] for k in (0, 2, 4, 5)]


def test_mimic_keeps_its_victim_when_others_lie_farther_or_it_misses_a_round():
    memory = {}

    def copied(nodes, farthest):
        honest = np.eye(10)[nodes] * np.where(np.array(nodes) == farthest, 9, 1)[:, None]
        return ATTACKS["mimic"](Scene(honest, 1, RNG, memory=memory, honest_nodes=nodes)).argmax()

    rounds = [([2, 3, 4, 5], 4), ([4, 5, 6, 7], 7), ([2, 3, 5, 6], 3), ([1, 2, 3, 4], 3)]
    assert [copied(*round_) for round_ in rounds] == [4, 4, 3, 4]


def test_shards_shrink_different_units():
    offsets = ATTACKS["shards"](replace(SCENE, honest=HONEST - SCENE.mean + np.eye(40)[-1]))
    for attacker, offset in enumerate(offsets):
        units = offset[:30].reshape(6, 5)
        assert np.flatnonzero(abs(units).max(axis=1) > 1e-9).tolist() == [attacker, attacker + 3]
        assert offset[:30] @ MODEL[:30] < 0


def test_mirror_cancels_the_last_clients_offset():
    assert (OWN - ATTACKS["mirror"](SCENE)).sum(axis=0) == pytest.approx(HONEST[-1] - SCENE.mean)


@pytest.mark.parametrize(("name", "allowed"), [("allowance", 6), ("allowance-capped", 2)])
def test_allowance_takes_the_whole_step_that_its_size_allows(name, allowed):
    sizes = dict.fromkeys(range(6), 100) | {6: 1800}
    scene = replace(SCENE, hostile=1, own=OWN[:1], honest_nodes=range(6), nodes=[6], sizes=sizes)
    (offset,) = ATTACKS[name](scene) / allowed - SCENE.mean
    assert np.linalg.norm(offset) == pytest.approx(SCENE.spread)
    assert offset @ MODEL < 0 and offset @ SCENE.mean == pytest.approx(0, abs=1e-9)


def test_attackers_see_the_reported_sizes():
    seen = {}

    def attack(scene):
        seen.update(scene.sizes)
        return scene.mean

    grid = grid_with()
    replies = []
    send = grid.send_and_receive
    grid.send_and_receive = lambda *a, **k: replies.extend(send(*a, **k)) or replies
    FedAvg(fraction_evaluate=0.0).start(AttackGrid(grid, attack, byzantine=1), initial(), 1)
    assert seen == {r.metadata.src_node_id: r.content["metrics"]["num-examples"] for r in replies}


def test_a_false_size_takes_over_fedavg():
    grid = AttackGrid(grid_with(), "false-size", byzantine=1, strength=0)
    expected = 0.3 * np.mean([step(k) for k in range(2, 8)], axis=0)
    assert vector(FedAvg().start(grid, initial(), 1).arrays) == pytest.approx(expected, abs=1e-4)


def test_norm_clipping_clips_to_the_median_and_weighs_by_size():
    updates = np.array([[1.0, 0], [2, 0], [0, 10]])
    assert NormClipping()(updates, np.array([1.0, 1, 2])) == pytest.approx([0.75, 1])


def test_fltrust_rescales_and_weighs_by_the_clipped_cosine():
    updates = np.array([[5.0, 0], [3, 4], [-9, 1], [0, 0]])
    expected = 2 * (np.array([1, 0]) + 0.6 * np.array([0.6, 0.8])) / 1.6
    assert FlTrust()(updates, np.array([2.0, 0])) == pytest.approx(expected)


def test_fltrust_survives_the_largest_site():
    settings = {"attack": "sign-flip", "byzantine_sites": "largest", "rounds": 15}
    assert run(config(aggregator="fltrust", **settings)).accuracy > 0.7
    assert run(config(aggregator="fedavg", **settings)).accuracy < 0.3


@pytest.mark.parametrize("name", ["bucketing+multikrum", "bucketing+fedtrimmedavg"])
def test_after_bucketing_the_counts_are_those_of_the_buckets(name):
    result = run(RunConfig(aggregator=name, attack="huge", strength=100, rounds=2))
    assert result.note == "" and max(abs(values).max() for values in result.model.values()) < 1


def test_buckets_keep_the_mean_by_size():
    plain, bucketed = (
        run(config(aggregator=a, byzantine=0)) for a in ("fedavg", "bucketing+fedavg")
    )
    assert bucketed.losses == pytest.approx(plain.losses, rel=1e-5)


@pytest.mark.parametrize("name", ["bucketing+fedmedian", "bucketing+geomedian"])
@pytest.mark.parametrize("changes", [{"byzantine": 5}, {"attack": "nan"}])
def test_buckets_of_one_get_a_note(name, changes):
    assert "bucketing had no effect" in run(RunConfig(aggregator=name, rounds=1, **changes)).note


def test_the_filters_names_select_its_options():
    server = Server(loss=lambda arrays: 0.0, sizes=[100, 400, 50, 200])
    plain = make_strategy(config(aggregator="filter-reported"), server)
    validated = make_strategy(config(aggregator="filter-reported-loss"), server)
    assert (plain.defence, plain.validation_loss) == ("filter", None)
    assert (validated.defence, validated.validation_loss) == ("filter", server.loss)


def test_naming_counts_the_rounds_in_which_a_client_took_part():
    shares = dict.fromkeys([1, 2, 3], 1 / 3)
    reports = {
        1: RoundReport(shares=shares, suspects={2: ""}),
        2: RoundReport(shares=shares, suspects={1: ""}, idle={3: 0.0}),
        3: RoundReport(shares=shares, idle={1: 0.0}),
        4: RoundReport(shares=shares),
        5: RoundReport(shares={3: 1.0}),
    }
    attacked = config(attack="idle", attack_from=2)
    assert faulty_named(attacked, reports) == pytest.approx(2 / 3)
    assert (honest_suspected(attacked, reports), faulty_named(config(), reports)) == (0.25, None)


def test_a_run_records_that_an_idle_site_was_named():
    assert run(config(aggregator="filter-reported", attack="idle")).faulty_named == 1
    assert run(config(aggregator="norm-clipping", attack="idle")).faulty_named is None


@pytest.mark.parametrize(
    ("changes", "outdated"),
    [
        ({"attack": "mimic"}, "mimic"),
        ({"aggregator": "mild+geomedian"}, "mild+geomedian"),
        ({"aggregator": "validated+geomedian"}, "validated+geomedian"),
        ({"aggregator": "bucketing+multikrum"}, "bucketing+multikrum"),
        ({"aggregator": "filter+geomedian"}, None),
    ],
)
def test_cells_of_a_changed_definition_are_set_aside(tmp_path, changes, outdated):
    result = run(RunConfig(clients=5, byzantine=1, rounds=1, **changes))
    old = result.to_json() | {"format": 3, "attack_version": 1}
    del old["aggregator_version"]
    (tmp_path / "cells").mkdir()
    (tmp_path / "cells/old.json").write_text(json.dumps(old))
    store = Store(tmp_path)
    assert (result.config in store.results) == (outdated is None)
    assert [line.split()[4] for line in store.set_aside()] == ([outdated] if outdated else [])
    store.add(result)
    assert result.config in Store(tmp_path).results and not Store(tmp_path).set_aside()
