import numpy as np
import pytest
from flwr.app import RecordDict

from fl_geomedian.experiments.baselines.registry import DEFENCES, make_strategy
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.engines.run import run
from fl_geomedian.experiments.tasks.training import ClientTrainer


@pytest.mark.slow
def test_the_median_survives_the_attack_that_ruins_fedavg():
    clean = run(RunConfig(aggregator="fedavg")).accuracy
    assert run(RunConfig(aggregator="fedavg", attack="sign-flip")).accuracy < 0.5
    robust = run(RunConfig(aggregator="geomedian", attack="sign-flip")).accuracy
    assert robust >= max(0.88, clean - 0.06)
    peers = run(RunConfig(aggregator="peer-geomedian", attack="sign-flip")).accuracy
    assert peers == pytest.approx(robust, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("attack", ["gaussian", "nan", "label-flip"])
def test_each_attack_changes_the_run_and_the_median_still_learns(attack):
    settings = {"clients": 9, "byzantine": 2, "rounds": 10, "learning_rate": 0.3}
    attacked = run(RunConfig(attack=attack, **settings))
    assert attacked.curve != run(RunConfig(**settings)).curve
    assert attacked.accuracy > 0.7


def test_the_seed_decides_the_numbers():
    first, again, other = (run(RunConfig(attack="gaussian", rounds=3, seed=s)) for s in (1, 1, 2))
    assert first.curve == again.curve != other.curve


@pytest.mark.slow
@pytest.mark.parametrize(
    "aggregator",
    [*DEFENCES, "arc+bucketing+nnm+geomedian", "nnm+geomedian+fedavgm", "capped+peer-geomedian"],
)
def test_every_defence_learns_a_users_task(aggregator):
    own = {"dataset": "tests.support.plugins:blobs", "model": "tests.support.plugins:line"}
    result = run(
        RunConfig(
            aggregator=aggregator,
            clients=7,
            byzantine=1,
            rounds=8,
            learning_rate=0.5,
            split="iid",
            **own,
        )
    )
    assert (result.status, len(result.seconds)) == ("ok", 8)
    assert result.accuracy > 0.9


def test_flowers_defences_are_told_the_true_count():
    def made(name):
        return make_strategy(RunConfig(aggregator=name, clients=49, byzantine=1))

    assert made("krum").num_malicious_nodes == made("bulyan").num_malicious_nodes == 1
    assert (made("multikrum").num_nodes_to_select, int(49 * made("fedtrimmedavg").beta)) == (48, 1)


def test_a_backdoor_works_on_fedavg_and_its_success_is_reported():
    settings = {"attack": "backdoor", "rounds": 15, "clients": 10, "byzantine": 2, "split": "iid"}
    mean, median = (run(RunConfig(aggregator=name, **settings)) for name in ("fedavg", "geomedian"))
    assert mean.trigger_success > 0.8 and mean.trigger_success > median.trigger_success


def test_dissensus_splits_peers_and_applies_to_no_other_defence():
    settings = {"aggregator": "peer-geomedian", "rounds": 2, "clients": 8, "byzantine": 2}
    assert (
        run(RunConfig(attack="dissensus", **settings)).shares != run(RunConfig(**settings)).shares
    )
    with pytest.raises(ValueError, match="an attack on peer-geomedian"):
        run(RunConfig(attack="dissensus"))


def test_partial_participation_draws_anew_each_round():
    shares = run(RunConfig(participation=0.25, rounds=4, model="logistic")).shares
    chosen = [tuple(np.flatnonzero(row)) for row in shares]
    assert {len(nodes) for nodes in chosen} == {5} and len(set(chosen)) == 4


def test_client_momentum_carries_over_rounds():
    def second_update(momentum):
        trainer, memory = ClientTrainer(RunConfig(momentum=momentum, local_steps=1)), RecordDict()
        replies = [trainer.train(trainer.initial, 5, number, memory) for number in (1, 2)]
        start = trainer.initial["3.bias"].numpy()
        return [reply["arrays"]["3.bias"].numpy() - start for reply in replies]

    first, second = second_update(0)
    assert second_update(0.9)[1] == pytest.approx(0.9 * first + 0.1 * second, abs=1e-7)


@pytest.mark.runtime
def test_both_engines_give_the_same_model():
    settings = {"clients": 6, "byzantine": 1, "rounds": 3, "momentum": 0.5, "participation": 0.85}
    settings |= {"attack": "alie-search", "aggregator": "bucketing+geomedian"}
    local, flower = (run(RunConfig(engine=name, **settings)) for name in ("local", "flower"))
    assert (flower.status, flower.curve) == ("ok", local.curve)
    for key, values in local.model.items():
        assert flower.model[key] == pytest.approx(values, abs=1e-6)
