import pytest

from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.run import run


def test_the_median_survives_the_attack_that_ruins_fedavg():
    clean = run(RunConfig(aggregator="fedavg")).accuracy
    assert run(RunConfig(aggregator="fedavg", attack="sign-flip")).accuracy < 0.5
    robust = run(RunConfig(aggregator="geomedian", attack="sign-flip")).accuracy
    assert robust >= max(0.88, clean - 0.06)
    peers = run(RunConfig(aggregator="peer-geomedian", attack="sign-flip")).accuracy
    assert peers == pytest.approx(robust, abs=0.01)


@pytest.mark.parametrize("attack", ["gaussian", "nan", "label-flip"])
def test_each_attack_changes_the_run_and_the_median_still_learns(attack):
    settings = {"clients": 9, "byzantine": 2, "rounds": 10, "learning_rate": 0.3}
    attacked = run(RunConfig(attack=attack, **settings))
    assert attacked.curve != run(RunConfig(**settings)).curve
    assert attacked.accuracy > 0.7


def test_the_seed_decides_the_numbers():
    first, again, other = (run(RunConfig(attack="gaussian", rounds=3, seed=s)) for s in (1, 1, 2))
    assert first.curve == again.curve != other.curve
