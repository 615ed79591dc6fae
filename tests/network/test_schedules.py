"""Seeded schedules of delays, partitions, restarts and liars, on the simulated network."""

import pytest

from fl_geomedian.network.protocol.council import Council
from tests.support.lies import LIES
from tests.support.schedules import check, forks, schedule


class Majority(Council):
    """A quorum of which two need share no honest peer."""

    def quorum(self, weak=False):
        return self.n // 2 + 1


@pytest.mark.parametrize("seed", range(8))
def test_one_model_within_the_bound(seed):
    check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(8, 188, 20))
def test_many_more(first):
    for seed in range(first, first + 20):
        check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pds", "sums"])
def test_pds_with_its_fallback(method):
    for seed in [*range(8), 2480]:  # in the last, one peer falls back before the others
        check(seed, method)


@pytest.mark.slow
def test_the_schedules_find_the_fork_of_a_bare_majority():
    two_faces = {"shape": (5, 1), "lies": {"": LIES["follows the rules"]}}
    weak = Majority((1.0,) * 5, 1)
    forking = (s for s in range(200) if forks(schedule(s, council=weak, **two_faces)[1]))
    assert not forks(schedule(next(forking), **two_faces)[1])
