from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fl_geomedian import geometric_median
from fl_geomedian.defences.filter.clusters import densest_cluster
from fl_geomedian.defences.memory import Memory
from tests.support.rules import apply, filter_rule

D = 400


def honest(seed=0, n=20):
    """A common step of about one spread, and noise."""
    return 1 + np.random.default_rng(seed).normal(size=(n, D))


def filtered(points, hostile=4, weights=None, **options):
    return geometric_median(
        points, weights, num_malicious_nodes=hostile, spectral_filter=True, **options
    )


def remembering(points, nodes, rule):
    return apply(rule, points, clients=nodes)


def test_with_no_suspects_it_is_the_weighted_mean(passes):
    points, weights = honest().astype("f4"), np.linspace(0, 2, 20)
    result = filtered(points, weights=weights)
    assert result.median == pytest.approx(np.average(points, 0, weights), abs=1e-5)
    assert (result.kept.tolist(), result.reasons) == ([1] * 20, {})


SHIFT = np.random.default_rng(9).normal(size=D)
ATTACKS = {
    "far": (lambda own: own * np.array([[9], [-9], [1e30], [-1e300]]), "lies far"),
    "camouflaged": (lambda own: own + 1.2 * SHIFT, "moves with a group"),
    "on the mean": (lambda own: honest()[4:].mean(axis=0), "moves with a group"),
    "jittered reversal": (lambda own: own - 1.5, "opposes the others"),
}


@pytest.mark.parametrize("name", ATTACKS)
def test_attackers_lose_their_weight_and_are_told_why(name):
    points, (attack, reason) = honest(), ATTACKS[name]
    points[:4] = attack(points[:4])
    result = filtered(points)
    assert result.median == pytest.approx(points[4:].mean(axis=0), abs=1e-9)
    assert result.kept.tolist() == [0] * 4 + [1] * 16
    assert all(reason in result.reasons[k] for k in range(4))


def test_indices_count_the_points_that_were_left_out():
    points = honest()
    points[0], points[5] = np.nan, 1e9
    with pytest.warns(RuntimeWarning, match="non-finite"):
        result = filtered(points, weights=[1, 0] + [1] * 18)
    assert (list(result.reasons), np.flatnonzero(result.kept < 1).tolist()) == ([5], [0, 5])


def test_models_are_judged_by_their_steps_from_the_origin():
    points = honest()
    points[:4] -= 1.5
    moved = filtered(points + 100 * SHIFT, origin=100 * SHIFT)
    assert moved.median - 100 * SHIFT == pytest.approx(filtered(points).median, abs=1e-9)


LOSSES = {
    "random": lambda rng, point: rng.choice([np.nan, np.inf, -np.inf, 0, -1, 1e308, rng.normal()]),
    "in league with the attackers": lambda rng, point: -np.abs(point).max(),
}


@pytest.mark.slow
@settings(max_examples=300)
@given(
    st.integers(0, 2**32),
    st.integers(3, 14),
    st.sampled_from([1, 2, 5, 60]),
    st.integers(0, 7),
    st.sampled_from([None, *LOSSES]),
    st.sampled_from([0, 1e-300, 0.3, 1, 2, 3, 10, 1e30, 1e300]),
    st.sampled_from([0, 0.1, 1]),
    st.booleans(),
)
def test_the_bound_holds_for_any_minority_whatever_f_and_the_loss_are(
    seed, n, d, told, judge, size, jitter, weighted
):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.5, 2, n) if weighted else np.ones(n)
    hostile = int((np.cumsum(weights) < 0.49 * weights.sum()).sum())
    share, centre = weights[:hostile].sum() / weights.sum(), rng.normal(size=d)
    rule = filter_rule(num_malicious_nodes=told)
    for _ in range(3):
        points = centre + rng.normal(size=(n, d)) * rng.choice([0, 0.1, 1], (n, 1))
        points[:hostile] = centre + size * (
            rng.normal(size=d) + jitter * rng.normal(size=(hostile, d))
        )
        trail = rng.normal(size=d) * rng.choice([0, 1, 1e30])
        loss = judge and partial(LOSSES[judge], rng)
        result = apply(rule, points, weights, average=trail, loss=loss)
        radius = np.linalg.norm(points[hostile:] - centre, axis=1).max()
        plain = radius * (1 - share) / np.sqrt(1 - 2 * share)
        assert np.linalg.norm(result.median - centre) <= (2 * plain + radius) * (1 + 1e-5) + 1e-12
        assert result.coefficients.min() >= 0
        assert all(np.isfinite(part).all() for part in rule.memory.recall(range(n)).values())


def test_the_result_is_pulled_back_to_one_spread_from_the_median():
    points = np.array([[0, 0.1], [0, -0.1], [0.1, 0], [-0.1, 0], [0, 0]] + [[9, 9], [9, 8]] * 2)
    plain, result = geometric_median(points), filtered(points, hostile=1)
    assert np.linalg.norm(result.median - plain.median) <= np.median(plain.distances) * (1 + 1e-9)


def test_an_equal_majority_is_the_result():
    assert filtered([[1, 2]] * 3 + [[5, 5], [7, 7]]).median.tolist() == [1, 2]


def test_memory_finds_what_one_round_hides_whoever_else_comes_and_goes():
    memory, rng = filter_rule(num_malicious_nodes=4), np.random.default_rng(0)
    for seed in range(12):
        nodes = [*range(4), *rng.choice(range(4, 40), 16, replace=False).tolist()]
        points, order = honest(seed), rng.permutation(20)
        points[:4] -= 0.3
        result = remembering(points[order], [nodes[k] for k in order], memory)
    kept = result.kept[np.argsort(order)]
    assert kept[:4].sum() < filtered(points).kept[:4].sum() - 1
    assert kept[4:].min() == 1


def test_a_group_that_strikes_late_is_out_at_once_and_returns_when_it_stops():
    memory, kept = filter_rule(num_malicious_nodes=4), []
    for seed in range(65):
        points = honest(seed)
        points[:4] += 1.3 * SHIFT * (20 <= seed < 24)
        kept.append(remembering(points, range(20), memory).kept[:4].mean())
    assert (min(kept[:20]), max(kept[20:26]), kept[-1]) == (1, 0, 1)


def test_memory_is_bounded_and_forgets_the_longest_absent():
    memory, seen = (
        Memory({"rounds": 1, "together": 2}),
        {"rounds": np.ones(100), "together": np.ones((100, 100))},
    )
    for first in range(0, 1500, 99):
        memory.store(["steady", *range(first, first + 99)], seen)
    assert len(memory.state()["nodes"]) == 1024
    recalled = memory.recall([0, 1400, "steady", 1500, "new"])
    assert recalled["rounds"].tolist() == [0, 1, 1, 1, 0]
    assert recalled["together"][1].tolist() == [0, 1, 1, 0, 0]


@pytest.mark.parametrize("size", [2, 5, 30])
def test_a_planted_group_is_found(size):
    rng = np.random.default_rng(size)
    noise, members = rng.normal(0, 0.03, (100, 100)), np.sort(rng.choice(100, size, replace=False))
    likeness = noise + noise.T
    likeness[np.ix_(members, members)] = 0.8
    found, density = densest_cluster(likeness, size + 3)
    assert (found.tolist(), density) == (members.tolist(), pytest.approx(0.8 * (size - 1)))


def test_clipping_and_mixing_may_go_first():
    points = honest()
    points[:4] = 1e30
    result = filtered(points, pre_aggregators="arc+nnm")
    assert np.linalg.norm(result.median - points[4:].mean(axis=0)) < 0.3 * np.sqrt(D)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"per_layer": True}, "per_layer"),
        ({"pre_aggregators": "bucketing"}, "bucketing"),
    ],
)
def test_what_it_cannot_do_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        filtered(honest(), **options)


@pytest.fixture(scope="module")
def many():
    points = 1 + np.random.default_rng(0).standard_normal((220, 8200), dtype="f4")
    points[:30] += np.resize(SHIFT, 8200).astype("f4")
    points[30], points[31, -1] = 1e30, np.nan
    return points


@pytest.mark.filterwarnings("ignore:1 non-finite")
def test_very_many_points_are_judged_by_a_sketch(many, monkeypatch):
    monkeypatch.delattr("fl_geomedian.defences.rule.embed")
    result = filtered(many, hostile=40)
    assert result.kept[:32].max() == 0 and result.kept[32:].mean() > 0.98
    assert result.median == pytest.approx(result.coefficients[32:] @ many[32:], abs=1e-5)


@pytest.mark.filterwarnings("ignore:1 non-finite")
def test_a_point_that_hides_from_the_sketch_is_found_all_the_same(many, monkeypatch):
    from fl_geomedian.backends.numba_backend import sketch

    def blind(vectors, entropy, real=sketch.count_sketch):
        seen = real(vectors, entropy)
        seen[30] = seen[32:200].mean(axis=0) + np.roll(seen[40] - seen[41], 1) / 2
        return seen

    monkeypatch.setattr(sketch, "count_sketch", blind)
    result = filtered(many, hostile=40)
    assert result.kept[30] == 0 and abs(result.median - 1).max() < 1
