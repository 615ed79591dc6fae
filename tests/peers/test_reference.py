import cvxpy
import numpy as np
import pytest

from fl_geomedian import geometric_median, peer_median
from fl_geomedian.peers import make_graph, mixing_matrix
from fl_geomedian.peers.api import METHODS
from fl_geomedian.peers.prox import step_within_ball
from tests.support.problems import spread

RNG = np.random.default_rng(0)
POINTS, WEIGHTS = RNG.uniform(0, 10, (8, 20)), RNG.uniform(0.5, 1.5, 8)
GRAPH = make_graph("random", 8)


@pytest.mark.parametrize("distance", [0.3, 1.2, 9])  # the three cases
def test_the_closed_form_against_a_numerical_minimiser(distance):
    mu, radius, target = 2.0, 1.5, np.array([1.0, -2, 3])
    origin = target + distance * np.array([0.6, 0, 0.8])
    x = cvxpy.Variable(3)
    objective = cvxpy.norm(x - target) + mu / 2 * cvxpy.sum_squares(x - origin)
    cvxpy.Problem(cvxpy.Minimize(objective), [cvxpy.norm(x - target) <= radius]).solve()
    ours = step_within_ball(origin[None], target[None], 1 / mu, radius)[0]
    assert ours == pytest.approx(x.value, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options", "tol"),
    [
        ("pds", {}, 1e-9),
        ("pds-paper", {}, 1e-5),
        ("pds-paper", {"printed_step": True, "radius": 45, "start": "own"}, 1e-5),
        ("p-extra", {}, 1e-9),
        ("admm", {}, 1e-9),
        ("dsm", {}, 1e-2),
        ("smoothing", {}, 1e-2),
        *[(name, {"average": True}, 2e-2) for name in ("p-extra", "admm", "dsm", "smoothing")],
    ],
)
def test_every_method_reaches_the_central_median(method, options, tol):
    median = geometric_median(POINTS, WEIGHTS, tol=1e-12).median
    result = peer_median(POINTS, GRAPH, method, WEIGHTS, tol=tol, **options)
    assert result.converged
    errors = np.linalg.norm(result.estimates - median, axis=1)
    assert errors.max() <= 1.1 * tol * spread(POINTS, median)


@pytest.mark.parametrize("method", METHODS)
def test_tol_zero_runs_exactly_the_exchanges_asked_for(method):
    seen = []
    result = peer_median(POINTS, GRAPH, method, tol=0, max_exchanges=201, callback=seen.append)
    assert [state.exchanges for state in seen] == list(range(1, 202))
    vectors = 201 * 2 * GRAPH.number_of_edges() * 20 * 8
    assert result.bytes_sent > vectors if method == "pds" else result.bytes_sent == vectors


def test_p_extra_follows_its_published_recurrence_and_averages_it():
    mix, seen = mixing_matrix(GRAPH).toarray(), []
    before, half = np.zeros_like(POINTS), np.zeros_like(POINTS)
    for _ in range(6):
        seen.append(step_within_ball(half, POINTS, 5.0, np.inf))
        half = mix @ seen[-1] + half - (before + mix @ before) / 2
        before = seen[-1]
    for average, expected in [(False, seen[-1]), (True, np.mean(seen, axis=0))]:
        result = peer_median(
            POINTS, GRAPH, "p-extra", tol=0, max_exchanges=6, step=5, average=average
        )
        assert result.estimates == pytest.approx(expected, abs=1e-9)


def test_an_option_of_another_method_is_refused():
    with pytest.raises(TypeError, match="'pds' takes no option 'step'"):
        peer_median(POINTS, GRAPH, step=1)
