"""What a minority can make the solver do, counted in passes over the data and not in seconds."""

import numpy as np
import pytest

from fl_geomedian import geometric_median
from tests.support.hostile import attacked
from tests.support.problems import norm, unit, within_bound

pytestmark = pytest.mark.filterwarnings("ignore:.*non-finite point")


def numbers_read(shapes):
    return sum(n * d for n, d in shapes)


def true_residual(points, result):
    """At the combination that the coefficients give, in float64 and without the solver's help."""
    finite = np.isfinite(points).all(axis=1)
    rows = points[finite].astype(float) - points[np.argmin(result.distances)]
    gaps = result.coefficients[finite] @ rows - rows
    distances = np.linalg.norm(gaps, axis=1)
    apart = distances > 1e-9 * np.median(distances)
    return max(norm(unit(gaps[apart]).sum(axis=0)) - (~apart).sum(), 0) / finite.sum()


@pytest.mark.parametrize(
    ("n", "d", "share"), [(20, 20_000, 0.2), (21, 20_000, 0.48), (60, 6000, 0.2)]
)
@pytest.mark.slow
def test_two_passes_become_five_at_most(n, d, share, passes_made):
    for seed in range(60):
        points = attacked(seed, n, d, share)
        passes_made.clear()
        result = geometric_median(points)
        assert numbers_read(passes_made) <= 5 * n * d
        assert result.converged
        assert result.residual == pytest.approx(true_residual(points, result), abs=2e-8)
        assert within_bound(result.median, points[int(share * n) :], share)


@pytest.mark.parametrize("share", [0.2, 0.49])
@pytest.mark.slow
def test_many_long_vectors_match_float64(share):
    n, d = 300, 1000
    for seed in range(40):
        points = attacked(seed, n, d, share)
        result = geometric_median(points)
        assert result.converged
        assert within_bound(result.median, points[int(share * n) :], share)
        exact = geometric_median(points.astype(float), tol=1e-9)
        assert norm(result.median - exact.median) <= 1e-5 * np.median(exact.distances)


@pytest.mark.parametrize(("n", "d"), [(2000, 150), (100_000, 3)])
def test_many_short_vectors_do_not_descend_a_nested_group_scale_by_scale(n, d):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((n, d), "f4")
    points[: n // 5] = np.geomspace(1, 1e-44, n // 5)[:, None] * rng.normal(size=(n // 5, d))
    result = geometric_median(points)
    assert result.converged
    assert result.iterations <= 3
    assert norm(result.median) <= 1e-8


@pytest.mark.parametrize(("n", "d"), [(2000, 150), (90_000, 3)])
@pytest.mark.slow
def test_many_short_vectors_match_float64(n, d):
    for seed in range(15):
        points = attacked(seed, n, d)
        result, exact = geometric_median(points), geometric_median(points.astype(float), tol=1e-9)
        assert result.converged
        assert norm(result.median - exact.median) <= 1e-5 * np.median(exact.distances)


@pytest.mark.parametrize("value", [None, 1e30, 1e-42, np.nan, "ALIE"])
def test_plain_attacks_take_no_further_pass(value, passes_made):
    points = np.random.default_rng(0).standard_normal((20, 500_000), "f4")
    if value == "ALIE":
        points[:4] = points[4:].mean(axis=0) - 1.5 * points[4:].std(axis=0)
    elif value is not None:
        points[:4] = value
    assert geometric_median(points).converged
    assert sum(n * d > 0 for n, d in passes_made) == 2


@pytest.mark.parametrize("excess", [-1e-4, -1e-5, 1e-5, 1e-4])
def test_rounding_cannot_certify_a_point_that_is_not_the_median(excess):
    # Columns repeat, so their rounding errors do not average out.
    arms = np.tile(np.random.default_rng(0).normal(size=(9, 16)), 2000).astype("f4")
    pull = norm(unit(arms.astype(float)).sum(axis=0))
    points, weights = np.vstack([arms, 0 * arms[0]]), np.append(np.ones(9), pull * (1 + excess))
    result = geometric_median(points, weights)
    assert result.converged
    assert result.median.any() == (excess < 0)
