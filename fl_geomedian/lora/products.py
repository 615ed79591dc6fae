"""Give LoRA's products short coordinates without forming them, and turn a point back into factors.

The inner product of B1 A1 and B2 A2 is the sum of the entries of (B1' B2) * (A1 A2'). A Cholesky
factor of those gives each adapter a row of coordinates, which any solver can take as one more
array of the model. Its result is a combination of the adapters, that is two stacks of factors.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.checks.arrays import widen
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.lora.keys import Pair, Shapes, with_rank

# Of each squared length. It covers the rounding of the inner products, so that two adapters are
# never taken to be nearer than they are.
_SLACK = 2e-15
# Beyond these, a product's square overflows or loses its digits. It counts as infinite or as zero.
_LONGEST, _SHORTEST = 1e140, 1e-140
_FRESH = 3**-0.5  # the length of a row of A as peft draws it


class Factors(NamedTuple):
    """One layer's product as `gains.T @ basis`, with a row in each for every direction."""

    gains: Floats
    basis: Floats

    @staticmethod
    @np.errstate(all="ignore")
    def of(model: Mapping[Any, Array], pair: Pair, scale: float) -> "Factors":
        """From a model's A and B."""
        a, b = (np.asarray(widen(model[key]), float) for key in pair[:2])
        a, b = a.reshape(len(a), -1), b.reshape(len(b), -1).T
        return Factors(scale * a, b) if pair.embedding else Factors(scale * b, a)

    @np.errstate(all="ignore")
    def orthonormal(self) -> "Factors":
        """The same product, whose size is then that of its gains: huge rows cannot cancel."""
        basis, triangle = np.linalg.qr(np.nan_to_num(self.basis).T)
        gains = triangle @ self.gains
        return Factors(gains if np.isfinite(self.basis).all() else gains * np.nan, basis.T)

    def dot(self, other: "Factors") -> float:
        """The inner product of two products."""
        return float(np.sum((self.gains @ other.gains.T) * (self.basis @ other.basis.T)))


class Target(NamedTuple):
    """The form that a layer of the result is to have."""

    rank: int
    scale: float
    length: float  # of each row of the basis
    earlier: Floats | None = None  # a basis whose signs to keep


@np.errstate(all="ignore")
def row_length(model: Mapping[Any, Array], pair: Pair) -> float:
    """The root mean square over the rows of an adapter's basis, or zero if that is not finite."""
    rank = len(model[pair.a])
    length = float(np.linalg.norm(np.asarray(widen(model[pair.basis]), float))) / math.sqrt(rank)
    return length if math.isfinite(length) else 0.0


class _Stack:
    """One layer of all adapters."""

    def __init__(self, adapters: Sequence[Factors]) -> None:
        self.owners = np.repeat(np.arange(len(adapters)), [len(one.gains) for one in adapters])
        self.gains, self.basis = (np.vstack(parts) for parts in zip(*adapters, strict=True))
        starts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        peaks = np.maximum.reduceat(abs(self.gains).max(axis=1), starts)
        self.finite = peaks < _LONGEST
        self.finite &= np.logical_and.reduceat(np.isfinite(self.basis).all(axis=1), starts)
        spoilt = ~self.finite[self.owners]
        self.gains[spoilt], self.basis[spoilt] = 0, 0
        self.gains[(peaks < _SHORTEST)[self.owners]] = 0
        self.gram = np.zeros((len(adapters), len(adapters)))
        for k, (start, stop) in enumerate(
            zip(starts, [*starts[1:], len(self.owners)], strict=True)
        ):
            dots = self.gains[start:stop] @ self.gains[:stop].T
            dots *= self.basis[start:stop] @ self.basis[:stop].T
            self.gram[k, : k + 1] = np.add.reduceat(dots.sum(axis=0), starts[: k + 1])
        self.gram += np.tril(self.gram, -1).T

    def cut(self, shares: Floats, target: Target) -> tuple[Factors, float]:
        """The nearest adapter of a rank to a combination, strongest direction first."""
        basis, gains = self.basis, self.gains * shares[self.owners, None]
        # Spare directions get a basis too: with both factors at zero they could never train.
        spare = np.random.default_rng(0).normal(
            size=(max(target.rank - len(basis), 0), len(basis.T))
        )
        frame, triangle = np.linalg.qr((np.vstack([basis, spare]) if len(spare) else basis).T)
        core = triangle[:, : len(gains)] @ gains
        turn, strengths, _ = np.linalg.svd(core, full_matrices=len(core) > len(core.T))
        turn = turn[:, : target.rank].T
        gains, basis = turn @ core, turn @ frame.T
        if lacking := target.rank - len(basis):  # the rank exceeds the layer's width
            gains = np.pad(gains, [(0, lacking), (0, 0)])
            basis = np.resize(basis, (target.rank, len(frame)))
        length = np.full((target.rank, 1), target.length or _FRESH)
        if target.earlier is not None:
            length[np.sum(basis * target.earlier, axis=1) < 0] *= -1
        lost = float(np.linalg.norm(strengths[target.rank :]))
        return Factors(gains / (length * target.scale), basis * length), lost


class Products:
    """Several adapters. All their factors become one array, or with `per_layer` one for a layer."""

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
        """Those of one adapter, under the key of an A. They are NaN if it is not finite."""
        factor = 1.0 if self._finite[k] else np.nan
        return {key: factor * sizes[k] * rows[k] for key, (rows, sizes) in self._frames.items()}

    def others(self, model: Mapping[Any, Any]) -> dict[Any, Any]:
        """A model without its factors."""
        return {key: values for key, values in model.items() if key not in self._factors}

    def embedded(self, k: int, model: Mapping[Any, Any]) -> dict[Any, Any]:
        """The model of an adapter, with coordinates in place of its factors."""
        return self.others(model) | self.coordinates(k)

    def factors(
        self, point: Mapping[Any, Array], targets: Mapping[Pair, Target], like: Shapes
    ) -> tuple[dict[Any, Floats], float]:
        """The factors at a point's coordinates, and the length of what their rank cannot hold."""
        arrays, errors = {}, []
        for key, (rows, sizes) in self._frames.items():
            shares = np.linalg.solve(rows.T, point[key]) / np.where(sizes > 0, sizes, np.inf)
            for pair in self._groups[key]:
                (gains, basis), error = self._stacks[pair].cut(shares, targets[pair])
                a, b = (gains, basis) if pair.embedding else (basis, gains)
                shapes = with_rank(pair, like, targets[pair].rank)
                arrays[pair.a] = a.reshape(shapes[pair.a])
                arrays[pair.b] = np.ascontiguousarray(b.T).reshape(shapes[pair.b])
                errors.append(error)
        return arrays, float(np.linalg.norm(errors))


def _frame(gram: Floats) -> tuple[Floats, Floats]:
    """Independent rows of unit length at the adapters' angles, and the adapters' lengths."""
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
