import numpy as np
import pytest
from flwr.app import Message
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg, Krum
from scipy.spatial.distance import cdist
from scipy.stats import norm

from fl_geomedian.experiments import AttackGrid, LocalGrid, Scene, attack_mod, dissensus
from fl_geomedian.experiments.attacks.poison import poisoned
from fl_geomedian.experiments.attacks.registry import ATTACKS
from fl_geomedian.flower import GeoMedian
from fl_geomedian.peers import make_graph, mixing_matrix
from tests.support.replies import grid_with, honest, initial, step, vector

HONEST = np.random.default_rng(0).normal(1, np.linspace(0.5, 2, 400), (16, 400))
MEAN, DEVIATION = HONEST.mean(axis=0), HONEST.std(axis=0, ddof=1)


def strike(name, defence=None):
    return ATTACKS[name](Scene(HONEST, 4, np.random.default_rng(0), defence))


def test_sign_flip_reverses_the_mean_and_ipm_only_opposes_it():
    assert strike("sign-flip") == pytest.approx(-5 * MEAN)
    assert strike("ipm") == pytest.approx(-0.5 * MEAN)


def test_alie_has_just_enough_honest_supporters():
    z = (MEAN - strike("alie")) / DEVIATION
    assert 16 * norm.sf(z) == pytest.approx(20 // 2 + 1 - 4)


def test_mimic_copies_the_extreme_of_the_top_direction():
    direction = np.linalg.svd(HONEST - MEAN)[2][0]
    assert np.array_equal(strike("mimic"), HONEST[abs((HONEST - MEAN) @ direction).argmax()])


@pytest.mark.parametrize(("name", "combine"), [("min-max", np.max), ("min-sum", np.sum)])
def test_min_max_and_min_sum_use_up_the_honest_distances(name, combine):
    forged = strike(name)
    assert np.ptp((MEAN - forged) / DEVIATION) < 1e-9 < (MEAN - forged)[0]
    allowed = combine(cdist(HONEST, HONEST, "sqeuclidean"), axis=1).max()
    assert combine(cdist([forged], HONEST, "sqeuclidean")) == pytest.approx(allowed)


@pytest.mark.parametrize(("name", "direction"), [("ipm-search", MEAN), ("alie-search", DEVIATION)])
def test_a_search_finds_the_edge_of_what_a_defence_lets_through(name, direction):
    reach = 3.3 * np.linalg.norm(direction)
    forged = strike(name, lambda sent: sent if np.linalg.norm(sent - MEAN) <= reach else MEAN)
    assert 0.8 * reach < np.linalg.norm(forged - MEAN) <= reach


def test_noise_nan_and_huge():
    noise = strike("gaussian")
    assert noise.shape == (4, 400) and noise.std() == pytest.approx(1, abs=0.05)
    assert np.isnan(strike("nan")).all() and (strike("huge") == 1e30).all()


def test_data_attacks():
    images, labels = np.zeros((4, 1, 28, 28)), np.array([1, 2, 3, 9])
    assert poisoned("label-flip", images, labels, 10, 1)[1].tolist() == [8, 7, 6, 0]
    stamped, relabelled = poisoned("backdoor", images, labels, 10, 1)
    assert (stamped.sum(axis=(1, 2, 3)).tolist(), relabelled.tolist()) == (
        [16, 0] * 2,
        [0, 2, 0, 9],
    )
    assert not images.any()


def test_dissensus_cancels_the_honest_pull():
    graph, estimates = make_graph("ring", 5), HONEST[:5].copy()
    estimates[0] = dissensus(graph, [0])(estimates, 1)
    assert (mixing_matrix(graph) @ estimates)[1] == pytest.approx(estimates[1])


def test_the_grid_sends_the_forged_update():
    arrays = FedAvg().start(AttackGrid(grid_with(), "sign-flip", byzantine=2), initial(), 1).arrays
    assert vector(arrays) == pytest.approx(-5 / 7 * np.mean([step(k) for k in range(3, 8)], axis=0))


def test_a_search_rehearses_on_copies_of_the_strategy_in_use():
    strategy = Krum(num_malicious_nodes=2)
    grid = AttackGrid(grid_with(), "alie-search", byzantine=[1, 2], defence=strategy)
    steps = np.array([step(k) for k in range(3, 8)])
    z = (steps.mean(0) - vector(strategy.start(grid, initial(), 1).arrays)) / steps.std(0, ddof=1)
    assert np.ptp(z) < 1e-4 and abs(z[0]) > 1  # Krum chose the attackers' far update, of any sign
    with pytest.raises(ValueError, match="pass defence"):
        FedAvg().start(AttackGrid(grid_with(), "ipm-search", byzantine=1), initial(), 1)


@pytest.mark.parametrize("attack", ["sign-flip", "malformed"])
def test_the_client_mod(attack):
    app = ClientApp(mods=[attack_mod(attack, byzantine=2)])
    app.train()(lambda message, context: Message(honest(message), reply_to=message))
    strategy = GeoMedian(fraction_evaluate=0.0)
    strategy.start(LocalGrid(app, 7), initial(), 12)
    for report in strategy.reports.values():
        far = {node for node, distance in report.distances.items() if distance > 20}
        assert (set(report.dropped) if attack == "malformed" else far) == {1, 2}
    with pytest.raises(ValueError, match="only AttackGrid"):
        attack_mod("alie")
