"""The two modes of the filter that are not told how many points are hostile."""

import numpy as np
import pytest

from fl_geomedian import geometric_median
from fl_geomedian.defences.filter.appeals import MOST_CALLS
from tests.defences.test_spectral_filter import SHIFT, D, honest
from tests.support.rules import apply, filter_rule

ALONG = np.ones(D)  # the honest step, and the model's progress


def rounds(make, count, loss=None, memory=None, first=0):
    """The results of some rounds in which the model has been moving `ALONG`."""
    memory, results = memory or filter_rule(), []
    for seed in range(first, first + count):
        points = make(honest(seed))
        results.append(apply(memory, points, average=-5 * ALONG, loss=loss))
    return results


def shifted(count, by):
    return lambda points: points + by * (np.arange(len(points)) < count)[:, None]


@pytest.mark.parametrize("count", [0, 1, 2])
def test_unusual_points_keep_all_of_their_weight(count):
    unusual = shifted(count, 1.3 * (SHIFT - SHIFT.mean()))
    result, mean = rounds(unusual, 12)[-1], unusual(honest(11)).mean(axis=0)
    assert not result.reasons
    assert np.linalg.norm(result.median - mean) < 0.05 * np.sqrt(D)


def test_weights_count():
    points, weights = honest(), np.linspace(1, 2, 20)
    result = geometric_median(points, weights, spectral_filter=True)
    assert np.linalg.norm(result.median - np.average(points, 0, weights)) < 0.02 * np.sqrt(D)


def test_copies_share_one_vote_and_absurd_points_have_none():
    points = honest()
    points[:3], points[4] = points[3], 1e30
    result = geometric_median(points, spectral_filter=True)
    assert result.kept == pytest.approx([0.25] * 4 + [0] + [1] * 15)
    assert "copy" in result.reasons[0] and "far" in result.reasons[4]


def test_a_light_copy_takes_little_from_a_heavy_point():
    points = honest()
    points[0] = points[1]
    result = geometric_median(points, [0.01] + [1] * 19, spectral_filter=True)
    assert result.kept[1] == pytest.approx(1 / 1.01)


@pytest.mark.parametrize("hostile", [4, 8])
def test_one_round_of_reversed_steps_does_not_hold_the_model_back(hostile):
    points = shifted(hostile, -2)(honest())  # honest steps are 1, and hostile ones -1
    assert geometric_median(points).median.mean() < 0.79
    assert geometric_median(points, spectral_filter=True).median.mean() > 0.8


@pytest.mark.parametrize(("by", "reason"), [(-2.4, "opposes"), (2.3, "steers")])
def test_a_group_loses_weight_while_it_leans_and_gets_it_back(by, reason):
    def slow(points):
        return points - 0.7

    memory = filter_rule()
    result = rounds(lambda points: shifted(3, by)(slow(points)), 15, memory=memory)[-1]
    assert 0 < result.kept[:3].max() < 0.2 and result.kept[3:].min() == 1
    assert reason in result.reasons[0]
    assert not rounds(slow, 25, memory=memory, first=15)[-1].reasons


def test_one_point_may_lead_as_a_newcomer_with_new_data_does():
    assert not rounds(lambda points: shifted(1, 2)(points - 0.7), 15)[-1].reasons


def distance_from(target, calls=None):
    def loss(point):
        if calls is not None:
            calls.append(point)
        return float(np.mean((point - target) ** 2))

    return loss


@pytest.mark.parametrize(("target", "kept"), [(1 + SHIFT, 1), (1 - SHIFT, 0)])
def test_a_group_keeps_its_weight_only_if_the_servers_data_want_it(target, kept):
    result = rounds(shifted(4, 1.2 * SHIFT), 4, distance_from(target))[-1]
    assert result.kept[:4].tolist() == [kept] * 4
    assert kept or "moves with a group" in result.reasons[0]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_loss_that_is_not_finite_counts_against_its_candidate(bad):
    def loss(point):
        return bad if point @ SHIFT > ALONG @ SHIFT + 0.1 * D else 1.0

    assert not rounds(shifted(4, 1.2 * SHIFT), 4, loss)[-1].kept[:4].any()


def test_the_loss_is_called_a_bounded_number_of_times_and_never_without_suspects():
    calls = []
    rounds(lambda points: points, 1, distance_from(0, calls))
    assert not calls
    scales = np.where(np.arange(100) < 40, 3.5, 1)[:, None]
    rounds(lambda _: 1 + scales * (honest(n=100) - 1), 1, distance_from(0, calls))
    assert len(calls) == MOST_CALLS
