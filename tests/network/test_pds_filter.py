"""The filter under pds on the simulated network: what it withstands, and what its check refuses."""

import random

import numpy as np
import pytest

from fl_geomedian import geometric_median
from fl_geomedian.network import NoAgreement
from fl_geomedian.peers.filtered import Filtered, Measured, is_filtered_mean
from tests.network.test_protocol import FIVE, agreed, one_round
from tests.support import lies
from tests.support.peers import update_of

FILTER = {"method": "pds", "defence": "filter"}


@pytest.mark.parametrize("size", [40, 5000])
@pytest.mark.parametrize("value", [0, 1e9, 1e200, 1e308, np.nan])
def test_no_update_stops_a_round(size, value):
    updates = [1 + update_of(k, size) for k in range(4)] + [np.full(size, value, float)]
    outcome = agreed(one_round(FIVE, 1, updates=enumerate(updates), **FILTER))
    assert outcome.value.voters == tuple(range(5 if value < 1e300 else 4))
    expected = geometric_median(updates[: len(outcome.value.voters)], defence="filter").median
    error = 1e-5 if size == 40 else 0.03
    assert np.linalg.norm(outcome.result - expected) < error * np.linalg.norm(expected)


@pytest.mark.parametrize("spread", [0, 1e-6, 1e-3])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_updates_that_nearly_coincide_pass_the_check(spread, scale):
    updates = [
        (scale * (update_of(9, 5000) + spread * update_of(k, 5000))).astype("f4") for k in FIVE
    ]
    outcome = agreed(one_round(FIVE, 1, updates=enumerate(updates), **FILTER))
    assert outcome.result / scale == pytest.approx(update_of(9, 5000), abs=4 * spread + 1e-5)


def adds_to_the_sum(shift):
    """A peer that signs the sketch of one update, and puts another into the sum."""

    def bend(work):
        def sum_steps(wire, coefficient, base, real=work.arithmetic.sum_steps):
            return real(wire, coefficient + shift, base)

        work.arithmetic.sum_steps = sum_steps

    return {"bend": bend}


@pytest.mark.parametrize("size", [40, 5000])
@pytest.mark.parametrize("shift", [0.02, 1e6])
def test_a_false_sum_is_never_certified(size, shift):
    updates = {k: update_of(k, size) for k in FIVE}
    for peer in one_round(FIVE, 1, {4: adds_to_the_sum(shift)}, updates, **FILTER):
        assert not peer.outcomes and isinstance(peer.errors[0], NoAgreement)


def test_the_fallback_finishes_what_a_false_sum_has_stopped():
    outcome = agreed(one_round(FIVE, 1, {4: adds_to_the_sum(1)}, fallback=True, **FILTER))
    expected = geometric_median([update_of(k) for k in FIVE], defence="filter").median
    assert outcome.result == pytest.approx(expected, abs=1e-5)


def test_a_leader_with_a_false_result_is_passed_over():
    outcome = agreed(
        one_round(FIVE, 1, {0: lies.false_result(random.Random(0))}, fallback=True, **FILTER)
    )
    assert abs(outcome.result).max() < 5


def test_a_false_sketch_cannot_cover_a_distant_result():
    """The liar states an offset that cancels the honest ones exactly."""
    models = np.array([[1.0, 1], [1, -1], [1, 0], [0, 0]])
    coefficients = np.array([0.4, 0.4, 0.2, 0])
    filtered = Filtered(coefficients, np.linalg.norm(models - [1, 0], axis=1), 2.0, True, None)

    def passes(result):
        offsets = result - models
        offsets[2] = -(coefficients[:2] @ offsets[:2]) / coefficients[2]
        lengths = np.linalg.norm(offsets, axis=1)
        return is_filtered_mean(
            filtered, Measured(lengths, offsets / lengths.clip(1e-9)[:, None]), 0
        )

    assert passes([1.0, 0]) and not passes([1.01, 0]) and not passes([50.0, 0])
