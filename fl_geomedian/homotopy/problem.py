"""A linearly constrained convex program, given by its proximal step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """Minimise f(x) subject to Ax = b and x in X, for convex f and compact convex X.

    Attributes
    ----------
    objective
        The function f.
    prox
        `prox(point, smoothing)` is the x in X that minimises f(x) + smoothing/2 ||x - point||^2.
    matrix
        The matrix A, as a dense array, a sparse array or a LinearOperator. If x has several
        columns, A acts on each.
    target
        The right-hand side b, which is zero by default.
    """

    objective: Callable[[Floats], float]
    prox: Callable[[Floats, float], Floats]
    matrix: Any
    target: Any = 0.0

    def __post_init__(self) -> None:
        shape: tuple[int, ...] = getattr(self.matrix, "shape", ())
        if len(shape) != 2:
            raise TypeError("matrix must be a 2-D array, a sparse array or a LinearOperator")
        if np.ndim(self.target) and len(self.target) != shape[0]:
            raise ValueError(f"target has {len(self.target)} rows, but matrix has {shape[0]}")

    @cached_property
    def curvature(self) -> float:
        """The largest eigenvalue of A'A, the paper's sigma_max."""
        from scipy.sparse.linalg import aslinearoperator, svds

        operator = aslinearoperator(self.matrix)
        rows, columns = operator.shape
        if min(rows, columns) > 200:
            start = np.random.default_rng(0).normal(size=min(rows, columns))
            return float(svds(operator, k=1, v0=start, return_singular_vectors=False)[0] ** 2)
        dense = operator @ np.eye(columns) if columns <= rows else operator.T @ np.eye(rows)
        return float(np.linalg.norm(dense, 2) ** 2)

    def violation(self, x: Floats) -> Floats:
        """Return the constraint violation Ax - b."""
        return np.asarray(self.matrix @ x - self.target)
