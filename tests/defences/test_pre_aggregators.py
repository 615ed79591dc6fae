import numpy as np
import pytest

from fl_geomedian import geometric_median
from tests.support.problems import norm, within_bound

pytestmark = pytest.mark.usefixtures("passes")


def plain_nnm(points, f, origin):
    orders = [np.argsort([norm(p - q) for q in points]) for p in points]
    return np.array([points[order[: len(points) - f]].mean(axis=0) for order in orders])


def plain_arc(points, f, origin):
    n, norms = len(points), np.array([norm(p - origin) for p in points])
    limit = sorted(norms, reverse=True)[int(2 * f / n * (n - f))]
    return origin + (points - origin) * np.minimum(1, limit / norms)[:, None]


def plain_bucketing(points, f, origin):
    shuffled = points[np.random.default_rng(5).permutation(len(points))]
    return shuffled.reshape(-1, 2, points.shape[1]).mean(axis=1)


PLAIN = {"nnm": plain_nnm, "arc": plain_arc, "bucketing": plain_bucketing}


@pytest.mark.parametrize("steps", [*PLAIN, "arc+nnm", "nnm+arc", "arc+bucketing+nnm"])
@pytest.mark.parametrize("d", [4, 600])
@pytest.mark.parametrize("far", [3, 1e38])
@pytest.mark.parametrize(("dtype", "allowed"), [("f8", 1e-8), ("f4", 1e-5)])
def test_each_matches_its_plain_definition(steps, d, far, dtype, allowed):
    rng = np.random.default_rng(d)
    origin = rng.normal(size=d).astype(dtype)
    points = origin + rng.normal(size=(20, d))
    points[:4] = far * rng.uniform(-1, 1, (4, d))
    points = points.astype(dtype)
    expected = points.astype(float)
    for step in steps.split("+"):
        expected = PLAIN[step](expected, 4, origin.astype(float))
    expected = geometric_median(expected, tol=1e-12).median
    result = geometric_median(
        points, num_malicious_nodes=4, pre_aggregators=steps, origin=origin, seed=5
    )
    assert result.converged
    assert norm(result.median - expected) <= allowed * np.sqrt(d)
    assert result.distances == pytest.approx([norm(p - expected) for p in points], rel=1e-4)
    assert result.coefficients.sum() == pytest.approx(1)


@pytest.mark.parametrize("d", [4, 600])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_far_points_that_cancel_in_a_bucket_do_no_harm(d, dtype):
    rng = np.random.default_rng(0)
    points, order = rng.normal(size=(20, d)).astype(dtype), np.random.default_rng(0).permutation(20)
    points[order[0]] = 1e38 * rng.uniform(-1, 1, d)
    points[order[1]] = -points[order[0]]
    points[order[1], 0] *= 1 + 4 * np.finfo(dtype).eps
    median = geometric_median(points, pre_aggregators="bucketing").median
    assert within_bound(median, points[order[2:]], 0.1)


def test_the_hostile_count_adapts_to_the_points_that_are_left():
    points = np.random.default_rng(0).normal(size=(9, 30))
    points[0], points[5:] = 1e20, np.nan
    with pytest.warns(RuntimeWarning, match="left out"):
        result = geometric_median(points, num_malicious_nodes=4)
    assert result.median == pytest.approx(
        geometric_median(points[:5], num_malicious_nodes=2).median
    )
    shrunk = geometric_median(points[:5], num_malicious_nodes=2, pre_aggregators="bucketing")
    assert shrunk.median == pytest.approx(geometric_median(points[:5]).median)


def test_mixing_respects_weights():
    points, weights = [[0.0], [1], [50], [3]], [1, 3, 1, 0]
    result = geometric_median(points, weights, num_malicious_nodes=1, pre_aggregators="nnm")
    assert result.median == pytest.approx([0.75])


def test_they_take_no_further_pass(passes_made):
    points = np.random.default_rng(0).normal(size=(20, 20_000)).astype("f4")
    points[:4] = 1e38
    geometric_median(points, num_malicious_nodes=4, pre_aggregators="arc+bucketing+nnm")
    assert [d for _, d in passes_made].count(20_000) == 2


def test_a_median_for_each_layer_and_keys_outside_the_distance():
    a, b = np.random.default_rng(0).normal(size=(2, 7, 30))
    b[0, 3] = np.nan
    states = [{"a": x, "head.b": y} for x, y in zip(a, b, strict=True)]
    with pytest.warns(RuntimeWarning, match="left out: 0"):
        apart, without = (
            geometric_median(states, **option)
            for option in ({"per_layer": True}, {"exclude": "head.*"})
        )
    alone = [geometric_median(layer[1:]) for layer in (a, b)]
    assert apart.median["a"] == pytest.approx(alone[0].median) == without.median["a"]
    assert apart.median["head.b"] == pytest.approx(alone[1].median)
    assert apart.distances[1:] == pytest.approx(np.hypot(*(one.distances for one in alone)))
    assert without.median["head.b"] == pytest.approx(np.median(b[1:], axis=0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pre_aggregators": "nmm"}, "Did you mean 'nnm'"),
        ({"pre_aggregators": "nnm"}, "needs num_malicious_nodes"),
        ({"exclude": "b*"}, "matches no key"),
        ({"num_malicious_nodes": 1, "origin": {"a": np.ones(3)}}, "'a' of origin has shape"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        geometric_median([{"a": np.ones(2)}] * 3, **options)
