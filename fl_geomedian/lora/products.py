"""Embed LoRA products in a few coordinates without forming them, and recover factors afterwards.

The inner product of B1 A1 and B2 A2 is the sum of the entries of (B1' B2) * (A1 A2'). The Cholesky
factor of this Gram matrix gives each adapter a row of coordinates, which a solver can treat as one
more array of the model. The solver's result is a linear combination of the adapters. It is held as
two stacks of factors, and then truncated to the target rank.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.checks.arrays import widen
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.lora.keys import Pair, Shapes, with_rank

# This fraction is added to each squared norm. It covers the rounding error of the inner products,
# so that two adapters never appear closer than they are.
_SLACK = 2e-15
# Outside this range, a product's square overflows or underflows, so it counts as infinite or zero.
_LONGEST, _SHORTEST = 1e140, 1e-140
_FRESH = 3**-0.5  # The norm of a row of A when peft initialises it.


class Factors(NamedTuple):
    """One layer's product, written as `gains.T @ basis`. Both have one row for each rank."""

    gains: Floats
    basis: Floats

    @staticmethod
    @np.errstate(all="ignore")
    def of(model: Mapping[Any, Array], pair: Pair, scale: float) -> "Factors":
        """Read one layer's factors from a model, with the scale folded into the gains."""
        a, b = (np.asarray(widen(model[key]), float) for key in pair[:2])
        a, b = a.reshape(len(a), -1), b.reshape(len(b), -1).T
        return Factors(scale * a, b) if pair.embedding else Factors(scale * b, a)

    @np.errstate(all="ignore")
    def orthonormal(self) -> "Factors":
        """Return the same product with an orthonormal basis.

        Its norm is then that of its gains, so huge rows can no longer cancel each other.
        """
        basis, triangle = np.linalg.qr(np.nan_to_num(self.basis).T)
        gains = triangle @ self.gains
        return Factors(gains if np.isfinite(self.basis).all() else gains * np.nan, basis.T)

    def dot(self, other: "Factors") -> float:
        """Return the Frobenius inner product of two layers' products."""
        return float(np.sum((self.gains @ other.gains.T) * (self.basis @ other.basis.T)))


class Target(NamedTuple):
    """The rank, scale and basis that a layer of the result must have."""

    rank: int
    scale: float
    length: float  # The norm of each row of the basis.
    earlier: Floats | None = None  # The previous basis, whose signs the new one keeps.


@np.errstate(all="ignore")
def row_length(model: Mapping[Any, Array], pair: Pair) -> float:
    """Return the root mean square norm of the basis rows, or zero if it is not finite."""
    rank = len(model[pair.a])
    length = float(np.linalg.norm(np.asarray(widen(model[pair.basis]), float))) / math.sqrt(rank)
    return length if math.isfinite(length) else 0.0


class _Stack:
    """The stacked factors of one layer from all adapters, and their Gram matrix."""

    def __init__(self, adapters: Sequence[Factors]) -> None:
        self.owners = np.repeat(np.arange(len(adapters)), [len(one.gains) for one in adapters])
        self.gains, self.basis = (np.vstack(parts) for parts in zip(*adapters, strict=True))
        starts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        peaks = np.maximum.reduceat(abs(self.gains).max(axis=1), starts)
        self.finite = peaks < _LONGEST
        self.finite &= np.logical_and.reduceat(np.isfinite(self.basis).all(axis=1), starts)
        invalid = ~self.finite[self.owners]
        self.gains[invalid] = 0
        self.basis[invalid] = 0
        self.gains[(peaks < _SHORTEST)[self.owners]] = 0
        self.gram = np.zeros((len(adapters), len(adapters)))
        stops = [*starts[1:], len(self.owners)]
        for k, (start, stop) in enumerate(zip(starts, stops, strict=True)):
            dots = self.gains[start:stop] @ self.gains[:stop].T
            dots *= self.basis[start:stop] @ self.basis[:stop].T
            self.gram[k, : k + 1] = np.add.reduceat(dots.sum(axis=0), starts[: k + 1])
        self.gram += np.tril(self.gram, -1).T

    def truncate(self, coefficients: Floats, target: Target) -> tuple[Factors, float]:
        """Return the best approximation of a combination of the adapters at the target rank.

        Its directions are sorted by singular value. The second result is the truncation error.
        """
        basis = self.basis
        gains = self.gains * coefficients[self.owners, None]
        # Unused directions get a random basis, because with both factors at zero they could never
        # be trained.
        spare = np.random.default_rng(0).normal(
            size=(max(target.rank - len(basis), 0), len(basis.T))
        )
        frame, triangle = np.linalg.qr((np.vstack([basis, spare]) if len(spare) else basis).T)
        core = triangle[:, : len(gains)] @ gains
        rotation, singular_values, _ = np.linalg.svd(core, full_matrices=len(core) > len(core.T))
        rotation = rotation[:, : target.rank].T
        gains = rotation @ core
        basis = rotation @ frame.T
        missing_rows = target.rank - len(basis)
        if missing_rows:  # The rank exceeds the layer's width.
            gains = np.pad(gains, [(0, missing_rows), (0, 0)])
            basis = np.resize(basis, (target.rank, len(frame)))
        length = np.full((target.rank, 1), target.length or _FRESH)
        if target.earlier is not None:
            length[np.sum(basis * target.earlier, axis=1) < 0] *= -1
        error = float(np.linalg.norm(singular_values[target.rank :]))
        return Factors(gains / (length * target.scale), basis * length), error


class Products:
    """An embedding of several adapters that preserves the distances between their products.

    An adapter's factors become one array of coordinates, or with `per_layer` one array for each
    layer.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        pairs: Sequence[Pair],
        factors_of: Callable[[Pair], Sequence[Factors]],
        per_layer: bool = False,
    ) -> None:
        self._stacks = {p: _Stack([one.orthonormal() for one in factors_of(p)]) for p in pairs}
        self._groups = {p.a: [p] for p in pairs} if per_layer else {pairs[0].a: list(pairs)}
        self._factors = {key for pair in pairs for key in pair[:2]}
        self._finite = np.all([stack.finite for stack in self._stacks.values()], axis=0)
        self._frames = {
            key: _frame(np.sum([self._stacks[pair].gram for pair in group], axis=0))
            for key, group in self._groups.items()
        }

    def coordinates(self, k: int) -> dict[Any, Floats]:
        """Return adapter k's coordinates, keyed by an A factor.

        They are NaN if it is not finite.
        """
        factor = 1.0 if self._finite[k] else np.nan
        return {key: factor * sizes[k] * rows[k] for key, (rows, sizes) in self._frames.items()}

    def others(self, model: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return a model without its LoRA factors."""
        return {key: values for key, values in model.items() if key not in self._factors}

    def embedded(self, k: int, model: Mapping[Any, Any]) -> dict[Any, Any]:
        """Return adapter k's model with coordinates in place of its factors."""
        return self.others(model) | self.coordinates(k)

    def factors(
        self, point: Mapping[Any, Array], targets: Mapping[Pair, Target], like: Shapes
    ) -> tuple[dict[Any, Floats], float]:
        """Return the factors at a point's coordinates, and the norm of the truncation error."""
        arrays, errors = {}, []
        for key, (rows, sizes) in self._frames.items():
            coefficients = np.linalg.solve(rows.T, point[key]) / np.where(sizes > 0, sizes, np.inf)
            for pair in self._groups[key]:
                (gains, basis), error = self._stacks[pair].truncate(coefficients, targets[pair])
                a, b = (gains, basis) if pair.embedding else (basis, gains)
                shapes = with_rank(pair, like, targets[pair].rank)
                arrays[pair.a] = a.reshape(shapes[pair.a])
                arrays[pair.b] = np.ascontiguousarray(b.T).reshape(shapes[pair.b])
                errors.append(error)
        return arrays, float(np.linalg.norm(errors))


def _frame(gram: Floats) -> tuple[Floats, Floats]:
    """Return independent unit rows at the same angles as the adapters, and the adapters' norms."""
    sizes = np.sqrt(np.diag(gram))
    units = np.where(sizes > 0, sizes, np.inf)
    cosines = gram / units / units[:, None]
    np.fill_diagonal(cosines, 1)
    slack = _SLACK + 2 * max(-np.linalg.eigvalsh(cosines)[0], 0)
    while True:
        try:
            return np.asarray(np.linalg.cholesky(cosines + slack * np.eye(len(gram)))), sizes
        except np.linalg.LinAlgError:
            slack *= 4
