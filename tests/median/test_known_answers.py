import cvxpy
import numpy as np
import pytest

from tests.support.problems import known_median, norm, spread, unit
from tests.support.solver import geometric_median

pytestmark = pytest.mark.usefixtures("every_path")
SHAPES = [(5, 2), (40, 3), (12, 500), (60, 40), (30, 20_000), (400, 900), (90_000, 3)]


@pytest.mark.parametrize(("n", "d"), SHAPES)
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize(
    ("dtype", "options", "allowed"), [("f8", {"tol": 1e-12}, 1e-9), ("f4", {}, 1e-5)]
)
def test_error_at_any_scale(n, d, scale, dtype, options, allowed):
    points, weights = known_median(n, d)
    result = geometric_median((scale * points).astype(dtype), weights, **options)
    assert result.converged
    assert norm(result.median) <= allowed * scale * spread(points, 0)
    np.testing.assert_allclose(result.distances, scale * np.linalg.norm(points, axis=1), rtol=1e-4)
    assert result.coefficients.sum() == pytest.approx(1)
    assert norm(result.coefficients @ points) <= 10 * allowed


@pytest.mark.parametrize(("n", "d"), [(21, 3), (21, 3000), (400, 900)])
@pytest.mark.parametrize("first", [0, 7])
@pytest.mark.parametrize(("dtype", "tol", "allowed"), [("f8", 1e-12, 1e-9), ("f4", 1e-6, 1e-5)])
def test_far_minority_up_to_the_largest_value(n, d, first, dtype, tol, allowed):
    points, weights = known_median(n, d, seed=first)
    far = slice(first, first + n // 4)
    points[far] /= np.abs(points[far]).max(axis=1, keepdims=True)
    points[far] *= np.finfo(dtype).max
    result = geometric_median(points.astype(dtype), weights, tol=tol)
    assert result.converged
    assert norm(result.median) <= 2 * allowed


@pytest.mark.parametrize("d", [4, 2000])
def test_tiny_spread_and_huge_minority_together(d):
    points, weights = known_median(15, d, radii=[1e300] * 4 + [1e-300] * 11)
    assert norm(geometric_median(points, weights, tol=1e-12).median) <= 1e-309


@pytest.mark.parametrize("d", [3, 2000])
@pytest.mark.parametrize("gap", [1e-3, 1e-7, 1e-13])
@pytest.mark.parametrize(("dtype", "tol", "allowed"), [("f8", 1e-12, 1e-9), ("f4", 1e-6, 1e-5)])
def test_median_beside_a_point_or_a_tight_group(d, gap, dtype, tol, allowed):
    for close in (1, 3):
        points, weights = known_median(12, d, radii=[gap] * close + [1] * (12 - close))
        result = geometric_median(points.astype(dtype), weights, tol=tol)
        assert result.converged
        assert norm(result.median) <= allowed


@pytest.mark.parametrize("d", [2, 2000])
@pytest.mark.parametrize("copies", [1, 4])
def test_median_on_a_point_is_that_point_exactly(d, copies):
    rng = np.random.default_rng(1)
    centre = rng.normal(size=d)
    others = centre + rng.normal(size=(9, d))
    pull = norm(unit(others - centre).sum(axis=0))
    points = np.vstack([others, *[centre] * copies])
    result = geometric_median(points, [1] * 9 + [1.001 * pull / copies] * copies, tol=1e-12)
    assert np.array_equal(result.median, centre)
    assert result.residual == 0
    assert result.coefficients[9:] == pytest.approx(1 / copies)


@pytest.mark.parametrize("d", [3, 2000])
@pytest.mark.parametrize(("dtype", "offset"), [("f8", 2.0**40), ("f4", 2.0**16)])
def test_large_common_offset(d, dtype, offset):
    arms = np.random.default_rng(0).integers(-9, 10, size=(6, d))
    points = (offset + np.vstack([arms, -3 * arms])).astype(dtype)
    result = geometric_median(points, tol=1e-12)
    assert result.converged
    assert np.array_equal(result.median, np.full(d, offset))


@pytest.mark.parametrize("d", [1, 3, 2000])
@pytest.mark.parametrize(
    ("places", "weights", "expected"),
    [
        ([4], None, 4),
        ([0, 4], None, 2),
        ([0, 4], [1, 2], 4),
        ([3, 3, 3], None, 3),
        ([0, 1, 50], None, 1),
        ([0, 1, 5, 50], None, 3),
        ([1, 1, 5, 5], None, 3),
        ([0, 1, 2, 5, 50], [1, 1, 0, 1, 1], 3),
        ([0, 1, 9], [0.1, 0.2, 0.3], 5),
    ],
)
def test_points_on_a_line(d, places, weights, expected):
    origin, direction = np.random.default_rng(2).normal(size=(2, d))
    result = geometric_median(origin + np.outer(places, direction), weights, tol=1e-12)
    assert result.converged
    assert result.median == pytest.approx(origin + expected * direction, abs=1e-9)


def test_plane_geometry():
    fermat = geometric_median([[-1, 0], [1, 0], [0, 5]], tol=1e-12).median
    assert fermat == pytest.approx([0, 3**-0.5], abs=1e-12)
    assert geometric_median([[-1, 0], [1, 0], [0, 0.2]]).median.tolist() == [0, 0.2]
    crossing = geometric_median([[0, 0], [9, 9], [0, 2], [5, -3]], tol=1e-12).median
    assert crossing == pytest.approx([1, 1], abs=1e-11)


@pytest.mark.parametrize("d", [2, 2000])
def test_nearly_collinear_points(d):
    flat = np.array([[-3, -3], [1, 1], [-1, 1], [2, -2]]) * [1, 2.0**-8]
    points = np.tile(flat, d // 2).astype("f4")
    assert norm(geometric_median(points).median) <= 1e-5 * spread(points, 0)


@pytest.mark.parametrize(("n", "d"), [(20, 20_000), (202, 1400)])
@pytest.mark.parametrize(("noise", "stretch"), [(3e-2, 0), (1e-3, 0), (1e-3, 0.1)])
def test_two_opposed_groups_whose_objective_is_nearly_flat(n, d, noise, stretch):
    rng = np.random.default_rng(0)
    half = np.outer(1 + stretch * rng.normal(size=n // 2), rng.normal(size=d))
    half += noise * rng.normal(size=half.shape)
    result = geometric_median(np.vstack([half, -half]).astype("f4"))
    assert result.converged
    assert norm(result.median) <= 1e-5 * spread(half, 0)


@pytest.mark.parametrize("seed", range(3))
def test_against_a_conic_solver(seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.standard_t(2, size=(15, 6)), rng.uniform(size=15)
    x = cvxpy.Variable(6)
    objective = sum(w * cvxpy.norm(x - b) for w, b in zip(weights, points, strict=True))
    problem = cvxpy.Problem(cvxpy.Minimize(objective))
    problem.solve()
    result = geometric_median(points, weights, tol=1e-12)
    assert result.median == pytest.approx(x.value, abs=1e-3)
    assert weights @ result.distances <= objective.value + 1e-12


@pytest.mark.parametrize(("n", "d"), [(20, 5000), (300, 2000)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_decoys_that_look_central_in_most_columns(n, d, dtype):
    arms = np.random.default_rng(0).normal(size=(3 * n // 10, d))
    sizes = np.geomspace(1e3, float(np.finfo(dtype).max) / 2, n // 5)
    decoys = np.zeros((2 * len(sizes), d))
    decoys[:, 1] = [*sizes, *-sizes]
    result = geometric_median(np.vstack([decoys, arms, -2 * arms]).astype(dtype))
    assert result.converged
    assert norm(result.median) <= 1e-5 * spread(arms, 0)


@pytest.mark.parametrize(("n", "d"), [(50, 3), (20, 3000)])
def test_the_residual_is_true_even_when_iterations_run_out(n, d):
    points = np.random.default_rng(0).standard_t(1, size=(n, d))
    with pytest.warns(RuntimeWarning, match="stopped at residual"):
        result = geometric_median(points, tol=1e-12, max_iterations=1)
    assert not result.converged
    gaps = result.median - points
    apart = np.linalg.norm(gaps, axis=1) > 0
    measured = (norm(unit(gaps[apart]).sum(axis=0)) - (~apart).sum()) / n
    assert result.residual == pytest.approx(measured, rel=1e-6)
