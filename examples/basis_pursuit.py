"""The homotopy solver on a second problem: the least l1 norm that fits some linear equations.

Run: python examples/basis_pursuit.py
"""

import numpy as np
from scipy.optimize import linprog

from fl_geomedian.homotopy import Problem, Schedule, homotopy

rng = np.random.default_rng(0)
matrix = rng.normal(size=(40, 120))
target = matrix[:, :6] @ rng.uniform(-1, 1, 6)


def prox(point, smoothing):
    """Soft thresholding, within the box X = [-5, 5]^120."""
    return np.clip(np.sign(point) * np.maximum(abs(point) - 1 / smoothing, 0), -5, 5)


problem = Problem(objective=lambda x: abs(x).sum(), prox=prox, matrix=matrix, target=target)
solution = homotopy(problem, np.zeros(120), Schedule(smoothing=8.0, iterations=[300] * 6))
for stage in solution.stages:
    print(f"mu {stage.smoothing:5.3f}  f {stage.objective:.8f}  violation {stage.violation:.1e}")
exact = linprog(np.ones(240), A_eq=np.hstack([matrix, -matrix]), b_eq=target, bounds=(0, 5))
print(f"LP solver f {exact.fun:.8f}")
