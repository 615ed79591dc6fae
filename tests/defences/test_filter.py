"""The filter without a known number of Byzantine clients."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fl_geomedian import Aggregator, geometric_median
from fl_geomedian.defences.filter.constants import MAX_LOSS_CALLS
from tests.defences.test_known_count import LOSSES, SHIFT, D, honest
from tests.support.apps import codes
from tests.support.rules import apply, filter_rule

ALONG = np.ones(D)  # This is the honest step, and the model's progress.
norm = partial(np.linalg.norm, axis=-1)


def rounds(make, count, rule=None, first=0, n=20, **context):
    """The results of some rounds in which the model has been moving `ALONG`."""
    rule = rule or filter_rule()
    seeds = range(first, first + count)
    return [apply(rule, make(honest(seed, n)), average=-5 * ALONG, **context) for seed in seeds]


def shifted(count, by):
    return lambda points: points + by * (np.arange(len(points)) < count)[:, None]


def distance_from(target, calls=None):
    def loss(point):
        if calls is not None:
            calls.append(point)
        return float(np.mean((point - target) ** 2))

    return loss


def train(aggregator, make, count, examples=None, n=5):
    """The last result and its step, where `make` turns honest steps into those that are sent."""
    model = np.zeros(D)
    for seed in range(count):
        result = aggregator.aggregate(model, model + make(honest(seed, n)), examples=examples)
        step, model = result.model - model, result.model
    return result, step


def test_with_no_attack_it_is_the_weighted_mean(passes):
    points, weights = honest().astype("f4"), np.linspace(1, 2, 20)
    result = geometric_median(points, weights, defence="filter")
    assert result.median == pytest.approx(np.average(points, 0, weights), abs=1e-5)
    assert not result.reasons


def longer_first(points, by=4):
    return np.vstack([by * ALONG + points[0] - 1, points[1:]])


def test_a_large_site_with_a_long_step_counts_as_under_fedavg():
    sizes = [6000, 300, 300, 300, 300]
    aggregator = Aggregator(defence="filter", node_sizes=dict(enumerate(sizes)))
    result, step = train(aggregator, longer_first, 6)
    assert step == pytest.approx(np.average(longer_first(honest(5, 5)), 0, sizes))
    assert not result.report.suspects and not result.report.unusual


def test_reported_sizes_are_capped_and_one_warning_names_the_site(caplog):
    result, _ = train(Aggregator(defence="filter"), lambda p: p, 3, [1e9, 100, 100, 100, 1])
    shares = np.array(list(result.report.shares.values()))
    assert shares == pytest.approx(np.array([2, 1, 1, 1, 0.5]) / 5.5, abs=0.03)
    (record,) = caplog.records
    assert record.code == "size-capped" and "nodes 0 " in record.message
    assert "node_sizes" in record.message


def test_a_vouched_size_replaces_the_reported_one(caplog):
    aggregator = Aggregator(defence="filter", node_sizes={"0": 100})
    result, _ = train(aggregator, lambda points: points, 1, [1e9, 100, 100, 100, 100])
    assert list(result.report.shares.values()) == pytest.approx([0.2] * 5) and not codes(caplog)


@pytest.mark.parametrize("sizes", [{1: 0}, {1: -1}, {1: np.nan}, {1: "9"}, [5], {1.5: 3}])
def test_bad_sizes_are_refused(sizes):
    with pytest.raises((TypeError, ValueError), match="node_sizes"):
        Aggregator(defence="filter", node_sizes=sizes)


@pytest.mark.parametrize(("factor", "named"), [(-1, "suspects"), (1e6, "suspects"), (0, "idle")])
def test_a_faulty_site_with_most_of_the_data_is_left_out_and_named(factor, named):
    aggregator = Aggregator(defence="filter", node_sizes=dict(enumerate([9000, 99, 99, 99, 99])))
    result, step = train(aggregator, lambda p: np.vstack([factor * p[0], p[1:]]), 6)
    assert step == pytest.approx(honest(5, 5)[1:].mean(axis=0), abs=1e-6)
    assert list(getattr(result.report, named)) == [0]


@pytest.mark.parametrize("size", [3, 4, 8])
def test_a_cluster_moves_the_result_by_its_limit_and_is_unusual_but_no_suspect(size):
    result, step = train(Aggregator(defence="filter"), shifted(size, 1.5 * SHIFT), 5, n=20)
    spread = np.median(list(result.report.distances.values()))
    assert 0.1 < norm(step - honest(4)[size:].mean(axis=0)) / spread < 0.3
    assert not result.report.suspects
    assert list(result.report.unusual) == list(range(size))


def test_a_site_that_undoes_the_progress_gets_its_weight_back_when_it_stops():
    rule = filter_rule()
    result = rounds(shifted(3, -1.6), 6, rule)[-1]
    assert result.kept.tolist() == [0] * 3 + [1] * 17 and "undoes" in result.reasons[0]
    assert not rounds(lambda points: points, 8, rule, first=6)[-1].reasons


def test_attackers_whose_noise_cancels_out_are_limited_as_one_cluster():
    noise = np.random.default_rng(9).normal(size=(3, D))
    noise = 3 * (noise - noise.mean(axis=0))
    points = np.vstack([ALONG + 1.7 * SHIFT + noise, honest(n=7)])
    result = apply(filter_rule(), points)
    assert all("cluster" in result.reasons[attacker] for attacker in range(3))
    assert (result.median - points[3:].mean(axis=0)) @ SHIFT / D < 0.25


@pytest.mark.parametrize(("target", "kept"), [(1 + SHIFT, 1), (1 - SHIFT, 0)])
def test_a_cluster_keeps_its_weight_only_if_the_servers_data_want_it(target, kept):
    result = rounds(shifted(4, 1.2 * SHIFT), 4, loss=distance_from(target))[-1]
    assert result.kept[:4] == pytest.approx(kept)
    assert kept or "cluster" in result.reasons[0]


@pytest.mark.parametrize(("scale", "shift"), [(1, 3), (1e-6, 0), (250, -1000)])
def test_no_shift_or_scale_of_the_loss_changes_a_decision(scale, shift):
    loss, make = distance_from(1 + 0.1 * SHIFT), shifted(4, 0.9 * SHIFT)
    plain = rounds(make, 8, loss=loss)
    changed = rounds(make, 8, loss=lambda point: scale * loss(point) + shift)
    assert any(0 < kept < 1 for result in plain for kept in result.kept)
    for one, other in zip(plain, changed, strict=True):
        assert other.kept == pytest.approx(one.kept, abs=1e-6)


def test_the_report_gives_each_sites_effect_on_the_loss():
    loss, updates = distance_from(ALONG), honest(n=5)
    result = Aggregator(defence="filter", validation_loss=loss).aggregate(np.zeros(D), updates)
    without = {k: loss(np.delete(updates, k, axis=0).mean(axis=0)) for k in range(5)}
    expected = {k: loss(updates.mean(axis=0)) - value for k, value in without.items()}
    assert result.report.loss_effects == pytest.approx(expected)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_loss_that_is_not_finite_counts_against_its_candidate(bad):
    def loss(point):
        return bad if point @ SHIFT > ALONG @ SHIFT + 0.1 * D else 1.0

    assert not rounds(shifted(4, 1.2 * SHIFT), 4, loss=loss)[-1].kept[:4].any()


def test_the_loss_is_called_a_bounded_number_of_times_and_every_site_has_its_turn():
    calls = []
    aggregator = Aggregator(defence="filter", validation_loss=distance_from(0, calls))
    train(aggregator, lambda points: points, 3, n=40)
    assert len(calls) == 3 * MAX_LOSS_CALLS
    assert len({k for report in aggregator.reports.values() for k in report.loss_effects}) == 40


def test_the_monitor_averages_as_fedavg_and_reports_what_the_filter_would_do(caplog):
    sizes, monitor, model = [900, 100, 100, 100, 50], Aggregator(defence="monitor"), {}
    for seed in range(2):
        steps = shifted(1, 1e4)(honest(seed, 5))
        model = {"w": np.zeros(D), "bn.running_var": np.ones(1)}
        updates = [{"w": step, "bn.running_var": abs(step[:1])} for step in steps]
        result = monitor.aggregate(model, updates, examples=sizes)
    for key in model:
        expected = np.average([update[key] for update in updates], 0, sizes)
        assert result.model[key] == pytest.approx(expected)
    assert result.report.suspects[0].startswith("would keep 0%") and not result.report.idle
    assert codes(caplog).count("not-a-defence") == 1
    with pytest.warns(UserWarning, match="not robust"):
        geometric_median(steps, defence="monitor")


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    n=st.integers(3, 12),
    d=st.sampled_from([1, 3, 60]),
    judge=st.sampled_from([None, *LOSSES]),
    size=st.sampled_from([1, 4, 1e3, 1e12]),
    length=st.sampled_from([0, 1, 3, 10, 100, 1e30]),
)
def test_the_bound_holds_for_any_minority_of_sites_whatever_their_sizes_and_the_loss(
    seed, n, d, judge, size, length
):
    rng, rule, bad = np.random.default_rng(seed), filter_rule(), (n - 1) // 2
    sizes = np.append(np.full(bad, size), rng.choice([1, 2, 30], n - bad))
    ratio = sizes.max() / np.median(sizes)
    allowance, factor = min(ratio, np.sqrt(2 * ratio)), (n - bad) / np.sqrt(n * (n - 2 * bad))
    for _ in range(3):
        points = rng.normal(size=d) + rng.normal(size=(n, d)) * rng.choice([0, 0.1, 1], (n, 1))
        points[:bad] = length * (rng.normal(size=d) + rng.choice([0, 1]) * points[:bad])
        context = {"sizes": dict(enumerate(sizes)), "loss": judge and partial(LOSSES[judge], rng)}
        result = apply(rule, points, average=rng.normal(size=d), trusted={0}, **context)
        longest = norm(points[bad:]).max()
        assert norm(result.median) <= allowance * (2 * factor + 1) * longest * (1 + 1e-5)
        assert all(np.isfinite(part).all() for part in rule.memory.recall(range(n)).values())


def test_no_one_is_a_suspect_for_undoing_a_progress_that_most_do_not_support():
    aggregator, model = Aggregator(defence="filter"), np.zeros(D)
    for seed in range(5):
        noise = honest(seed, 4) - 1
        steps = noise + (3 * ALONG if seed < 2 else np.array([[1.0], [-0.3], [-0.4], [-2]]))
        result = aggregator.aggregate(model, model + steps)
        model = result.model
    assert not result.report.suspects


def test_a_cluster_cannot_buy_its_place_by_scaling_its_steps_up():
    def scaled(points):
        return np.vstack([5 * (points[:4] + 0.5 * SHIFT), points[4:]])

    assert not rounds(scaled, 3, loss=distance_from(50 * ALONG))[-1].kept[:4].any()


def test_a_far_step_away_from_the_others_makes_a_suspect_in_its_first_round():
    def report(common_step, scale):
        points = honest(n=5) - 1 + common_step
        points[0] *= -scale
        return Aggregator(defence="filter").aggregate(np.zeros(D), points).report

    # A faint common step makes the reversed one nearly orthogonal to it, so it only starts to fade.
    clear, faint = report(1.0, 4), report(0.5, 9)
    assert list(clear.suspects) == list(faint.suspects) == [0]
    assert 0 == clear.kept[0] < faint.kept[0] < 0.1


def test_a_far_site_that_gains_nothing_from_the_progress_keeps_its_place():
    result = rounds(lambda points: shifted(1, 1.5 * SHIFT - 1.02)(points), 8, n=5)[-1]
    assert "undoes" not in result.reasons.get(0, "")
