import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group

from fl_geomedian.model.weights import capped
from tests.support.problems import norm, spread, within_bound
from tests.support.solver import geometric_median

pytestmark = pytest.mark.usefixtures("every_path")
seeds, dimensions = st.integers(0, 2**32), st.sampled_from([2, 5, 150])


@given(
    seeds,
    dimensions,
    st.one_of(st.just(0.49), st.floats(0, 0.49)),
    st.floats(-3, 38),
    st.sampled_from(["together", "apart", "one column", "nested"]),
    st.sampled_from(["f4", "f8"]),
)
def test_robustness_bound(seed, d, share, power, style, dtype):
    rng = np.random.default_rng(seed)
    honest = rng.normal(size=(rng.integers(2, 15), d)).astype(dtype)
    hostile = 10**power * rng.uniform(-1, 1, size=(rng.integers(1, 15), d))
    if style == "together":
        hostile[:] = hostile[0]
    elif style == "one column":
        hostile[:, 1:] = honest[0, 1:]
    elif style == "nested":
        hostile = hostile[0] * np.geomspace(1, 1e-20, len(hostile))[:, None]
    weights = np.concatenate(
        [s * rng.dirichlet(np.ones(len(p))) for s, p in [(1 - share, honest), (share, hostile)]]
    )
    order = rng.permutation(len(weights))
    result = geometric_median(np.vstack([honest, hostile]).astype(dtype)[order], weights[order])
    assert result.converged
    assert within_bound(result.median, honest, share, 1e-5)


@given(seeds, dimensions, st.floats(-100, 100))
def test_equivariance_under_shift_scale_rotation_and_order(seed, d, power):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 25)
    points, weights = rng.normal(size=(n, d)), rng.uniform(0.1, 1, n)
    rotation, shift = ortho_group.rvs(d, random_state=rng), 100 * rng.normal(size=d)
    order = rng.permutation(n)
    median = geometric_median(points, weights, tol=1e-12).median
    moved = 10**power * (points @ rotation + shift)
    result = geometric_median(moved[order], weights[order], tol=1e-12)
    error = norm(result.median / 10**power - (median @ rotation + shift))
    assert error <= 1e-9 * max(spread(points, median), 1)


@given(seeds, dimensions)
def test_a_weight_counts_as_so_many_copies(seed, d):
    rng = np.random.default_rng(seed)
    points, counts = rng.normal(size=(8, d)), np.append(rng.integers(0, 4, 5), [1, 1, 1])
    weighted = geometric_median(points, counts, tol=1e-12).median
    repeated = geometric_median(np.repeat(points, counts, axis=0), tol=1e-12).median
    assert weighted == pytest.approx(repeated, abs=1e-9)


@given(st.lists(st.floats(1e-300, 1e300), min_size=3, max_size=40), st.floats(1, 5))
def test_capped_weights_keep_their_guarantee(claims, cap):
    weights = np.sort(capped(np.array(claims), cap))[::-1]
    hostile = int(np.ceil(len(claims) / (2 * cap))) - 1
    assert weights[:hostile].sum() < weights.sum() / 2
