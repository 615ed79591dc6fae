import math

import cvxpy
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

from fl_geomedian.homotopy import Problem, Schedule, homotopy, smooth, theorem_schedule

BOX = 2.0


def basis_pursuit(seed=0, wrap=np.asarray, shape=(8, 20)):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=shape) / math.sqrt(shape[1])
    target = matrix @ rng.uniform(-1, 1, shape[1])

    def prox(point, smoothing):
        return np.clip(np.sign(point) * np.maximum(abs(point) - 1 / smoothing, 0), -BOX, BOX)

    problem = Problem(
        objective=lambda x: abs(x).sum(), prox=prox, matrix=wrap(matrix), target=target
    )
    both = np.hstack([matrix, -matrix])
    answer = linprog(np.ones(2 * shape[1]), A_eq=both, b_eq=target, bounds=(0, BOX))
    return problem, answer


@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array, aslinearoperator])
def test_basis_pursuit_against_an_lp_solver(wrap):
    problem, answer = basis_pursuit(wrap=wrap)
    solution = homotopy(problem, np.zeros(20), Schedule(4.0, [400] * 8))
    assert solution.x == pytest.approx(answer.x[:20] - answer.x[20:], abs=1e-3)
    assert [stage.smoothing for stage in solution.stages] == [2.0 / 2**k for k in range(8)]
    assert solution.stages[-1].objective == pytest.approx(answer.fun, abs=1e-3)
    assert solution.stages[-1].violation == np.linalg.norm(problem.violation(solution.x)) < 1e-3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mu", [0.003, 0.1, 1.0])
@pytest.mark.parametrize("iterations", [1, 10, 300])
def test_both_bounds_of_theorem_3_1(seed, mu, iterations):
    problem, answer = basis_pursuit(seed)
    rng = np.random.default_rng(seed)
    centre, first = rng.uniform(-1, 1, 20), rng.normal(size=8)
    optimal = -answer.eqlin.marginals  # unique, and in the range of A, which has full row rank
    x = cvxpy.Variable(20)
    constraint = problem.matrix @ x == problem.target
    smoothed = cvxpy.norm1(x) + mu / 2 * cvxpy.sum_squares(x - centre)
    cvxpy.Problem(cvxpy.Minimize(smoothed), [constraint, cvxpy.abs(x) <= BOX]).solve()
    thetas = [1.0]
    while len(thetas) < iterations:
        thetas.append((math.sqrt(thetas[-1] ** 4 + 4 * thetas[-1] ** 2) - thetas[-1] ** 2) / 2)
    rate = np.linalg.norm(problem.matrix, 2) ** 2 / (mu * sum(1 / theta for theta in thetas))
    gap, diameter = np.linalg.norm(optimal - first), 2 * BOX * math.sqrt(20)

    (stage,) = smooth(
        problem, centre, smoothing=mu, iterations=iterations, multipliers=first
    ).stages

    allowed = np.linalg.norm(optimal) * stage.violation + rate / 2 * gap**2 + mu * diameter**2 / 2
    assert stage.objective - answer.fun <= allowed
    assert stage.violation <= 2 * rate * (gap + np.linalg.norm(constraint.dual_value - optimal))


def test_the_printed_step_is_mu_and_the_default_divides_by_the_curvature():
    problem, _ = basis_pursuit()
    default, printed = (
        smooth(problem, np.zeros(20), smoothing=0.5, iterations=1, printed_step=flag).multipliers
        for flag in (False, True)
    )
    assert printed == pytest.approx(-0.5 * problem.target)
    assert default == pytest.approx(printed / np.linalg.norm(problem.matrix, 2) ** 2)


def test_curvature_of_a_large_operator():
    problem = Problem(objective=sum, prox=min, matrix=sparse.diags_array(np.linspace(0, 3, 500)))
    assert problem.curvature == pytest.approx(9)


def test_the_rule_of_theorem_3_2():
    problem, answer = basis_pursuit(shape=(2, 4))
    sizes = {"diameter": 8, "objective_bound": 8, "error_constant": 1, "error_exponent": 1}
    schedule = theorem_schedule(problem, accuracy=0.008, **sizes)
    assert schedule.smoothing == 16 / 64
    assert schedule.iterations == (math.ceil(2 * 8 * problem.curvature**0.5 * 4 / 0.04),) * 12
    last = homotopy(problem, np.zeros(4), schedule).stages[-1]
    assert max(abs(last.objective - answer.fun), last.violation) <= 0.008


def test_bad_arguments():
    problem, _ = basis_pursuit()
    with pytest.raises(ValueError, match="a row for each column"):
        homotopy(problem, np.zeros(3), Schedule(1, [1]))
    with pytest.raises(ValueError, match="smoothing must be above zero"):
        Schedule(0, [1])
    with pytest.raises(ValueError, match="target has 2 rows"):
        Problem(objective=sum, prox=min, matrix=np.eye(3), target=np.ones(2))
