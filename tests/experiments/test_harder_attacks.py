import numpy as np
import pytest

from fl_geomedian.experiments import Scene
from fl_geomedian.experiments.attacks.registry import ATTACKS
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.engines.run import run

RNG = np.random.default_rng(0)
HONEST, OWN, LAST = (0.3 + RNG.normal(size=(rows, 4000)) for rows in (16, 3, 1))
MEAN, DEVIATION = HONEST.mean(axis=0), HONEST.std(axis=0, ddof=1)
SPREAD = np.median(np.linalg.norm(HONEST - MEAN, axis=1))


def send(name, **known):
    known = {"own": OWN, "nodes": [1, 2, 3], "model": np.ones(4000), "last_step": LAST[0]} | known
    return ATTACKS[name](Scene(HONEST, len(known["nodes"]), RNG, **known))


@pytest.mark.parametrize("sign", [1, -1])
def test_searched_alie_finds_either_sign_and_follows_it(sign):
    memory = {}
    for number, edge in enumerate([3, 3.8, 4.7], 1):

        def defence(update, edge=edge):
            strength = sign * np.mean((update - MEAN) / DEVIATION)
            return update if 0 < strength < edge else MEAN

        sent = send("alie-search", defence=defence, memory=memory, round=number)
        assert 0.8 * edge < sign * np.mean((sent - MEAN) / DEVIATION) < edge


def test_jitter_is_fixed_for_each_attacker_whoever_else_takes_part():
    memory = {}
    noise = send("ipm-jitter", memory=memory) + 0.5 * MEAN
    assert noise @ noise.T == pytest.approx(np.eye(3) * (0.7 * SPREAD) ** 2, abs=0.03 * SPREAD**2)
    assert send("ipm-jitter", memory=memory, nodes=[3])[0] + 0.5 * MEAN == pytest.approx(noise[2])


def test_camouflage_shifts_each_attackers_own_update():
    assert send("ipm-camouflage") == pytest.approx(OWN - 2 * MEAN)
    assert send("alie-camouflage") == pytest.approx(OWN + 0.75 * DEVIATION)


def test_scattered_attackers_are_orthogonal_and_their_noise_cancels():
    model = np.random.default_rng(1).normal(size=4000)
    offsets = (send("scatter", model=model) - MEAN) / (1.7 * SPREAD)
    assert offsets @ offsets.T == pytest.approx(3 * np.eye(3), abs=0.15)
    common = offsets.mean(axis=0)
    assert np.linalg.norm(common) == pytest.approx(1, abs=0.01)
    assert common @ model / np.linalg.norm(model) == pytest.approx(-1, abs=0.01)


def test_rop_goes_sideways_from_the_last_step():
    push = send("rop") - LAST[0]
    assert np.linalg.norm(push) == pytest.approx(SPREAD)
    assert push @ (0.9 * LAST[0] + 0.1 * MEAN) == pytest.approx(0, abs=1e-8)


def test_poisonedfl_keeps_its_signs_and_backs_off_if_the_model_does_not_follow():
    memory = {}
    first, later = (send("poisonedfl", memory=memory, round=number) for number in (2, 50))
    assert (first * later >= 0).all() and abs(np.sign(first).mean()) < 0.1
    lengths = np.linalg.norm([first, later], axis=1) / np.linalg.norm(LAST)
    assert lengths == pytest.approx([8, 5.6])


def test_the_sleeper_strikes_after_forty_rounds():
    assert send("sleeper", round=40) is OWN
    assert send("sleeper", round=41, defence=lambda update: update) @ MEAN < 0


@pytest.mark.parametrize("name", ["evasive-undo", "evasive-decay", "evasive-drift"])
def test_evasive_attackers_keep_their_likeness_and_do_not_oppose(name):
    memory = {"asked": HONEST[0]}
    offsets = send(name, round=20, memory=memory) - MEAN
    assert np.corrcoef(offsets)[0, 1] < 0.4
    lengths = np.linalg.norm(offsets, axis=1)
    assert offsets[0] @ offsets[1] / lengths[0] / lengths[1] == pytest.approx(0.33, abs=0.04)
    assert abs(offsets @ MEAN / lengths).max() < 0.05 * np.linalg.norm(MEAN)


@pytest.mark.parametrize("name", ["alie-camouflage-search", "poisonedfl", "evasive-undo"])
def test_attacks_cope_with_sampling_and_batch_norm(name):
    settings = {"clients": 8, "byzantine": 3, "rounds": 3, "participation": 0.7, "model": "cnn"}
    clean, attacked = (run(RunConfig(attack=attack, **settings)) for attack in ("none", name))
    assert attacked.status == "ok" and attacked.shares != clean.shares
