"""Choose the point from which the others are measured, and a scale for each of them.

An anchor far from the majority would cancel their differences away. The first choice comes from a
sample of columns, which an attacker can imitate, so the solvers check it and ask for another.
"""

import zlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fl_geomedian.checks.types import Floats, Indices, Mask
from fl_geomedian.updates.frame import Frame
from fl_geomedian.updates.vectors import Vectors
from fl_geomedian.updates.weights import coordinate_median, majority_radius

LARGE = 1 << 18  # from this many numbers on, compiled passes repay the time to load them
SAME = 1e-9  # in large float32 data, points within this many spreads of a position lie on it
SINGLE_TOL = 2e-7  # the least `tol` at which that holds, and the fast paths for such data apply
_SAMPLED_ROWS = 256

Outcome = TypeVar("Outcome")


class NonFiniteRows(Exception):
    """Some row holds NaN or infinity. Finite data thus pays for no separate check.

    `rest`, if given, is the vectors without the rows that were seen to.
    """

    def __init__(self, rest: Vectors | None = None) -> None:
        self.rest = rest


def on_finite_rows(work: Callable[[Vectors], Outcome], vectors: Vectors) -> tuple[Outcome, Indices]:
    """Do `work`, again without the non-finite rows if it meets one. Also return the rows used."""
    while True:
        try:
            return work(vectors), vectors.index
        except NonFiniteRows as found:
            if vectors.suspect:  # all were checked, so the caller is changing them meanwhile
                raise
            if found.rest is None:
                vectors = vectors.take(vectors.finite())
                vectors.suspect = True
            else:
                vectors = found.rest


def require_finite(vectors: Vectors, glimpse: Floats, *, sketched: bool) -> None:
    """Raise `NonFiniteRows` for the rows whose sample or sketch shows them to be so."""
    finite = np.asarray(np.isfinite(glimpse).all(axis=1))
    if not finite.all():
        rest = vectors.take(finite)
        rest.sketch = glimpse[finite] if sketched else None
        raise NonFiniteRows(rest)


def suits_kernels(vectors: Vectors) -> bool:
    """Whether the data is large, and all on the host."""
    return vectors.n * vectors.d >= LARGE and not any(layer.on_device for layer in vectors.layers)


def open_frame(vectors: Vectors, anchor: int, exponents: Indices | None) -> Frame:
    """Pick the passes that suit the size of the data, and where it lives."""
    if vectors.on_device and vectors.d > vectors.n:
        from fl_geomedian.updates.device import DeviceFrame

        return DeviceFrame(vectors, anchor, exponents)
    if not suits_kernels(vectors):
        return Frame(vectors, anchor, exponents)
    from fl_geomedian.updates.compiled import CompiledFrame

    return CompiledFrame(vectors, anchor, exponents)


def first_anchor(vectors: Vectors, weights: Floats) -> int:
    """A point that is central in a sample of the rows and columns."""
    rows = np.flatnonzero(weights)
    if len(rows) > _SAMPLED_ROWS:
        rows = np.random.default_rng(0).choice(rows, _SAMPLED_ROWS, replace=False)
    sample = vectors.take(rows).sample()
    if not np.isfinite(sample).all():
        raise NonFiniteRows
    return int(rows[central_row(sample, weights[rows])])


def central_row(sample: Floats, weights: Floats) -> int:
    """The row that is nearest to the median of each column."""
    halves = 0.5 * sample
    if weights.min() == weights.max():
        centre = np.sort(halves, axis=0)[len(halves) // 2]
    else:
        centre = coordinate_median(halves, weights)
    return int(np.argmin(_log_norms(halves - centre)))


def draw_rows(chances: Floats, entropy: Floats, count: int) -> Indices:
    """Draw rows, seeded by the data so that the same input gives the same result."""
    rng = np.random.default_rng(zlib.crc32(entropy.tobytes()))
    return rng.choice(len(chances), count, p=chances / chances.sum())


def draw_anchor(candidates: Mask, weights: Floats, entropy: Floats) -> int:
    """Draw by weight among points that cannot be told apart: an honest one, more often than not."""
    return int(draw_rows(weights * candidates, entropy, 1)[0])


def guess_frame(vectors: Vectors, weights: Floats, anchor: int) -> Frame:
    """Take the scales from a sample of columns, at no pass. The caller must check them."""
    halves = 0.5 * vectors.sample()
    if not np.isfinite(halves).all():
        raise NonFiniteRows
    return scaled_frame(vectors, weights, anchor, _log_norms(halves - halves[anchor]))


def survey_frame(vectors: Vectors, weights: Floats, anchor: int) -> tuple[Frame, Floats]:
    """Measure the scales. Also return each row's norm."""
    exponents = np.zeros(vectors.n, np.intp)
    norms = open_frame(vectors, anchor, exponents).norms()
    # In float64, the squares of float32 numbers are all in range.
    doubtful = ~np.isfinite(norms) | ((norms < 1e-120) & (not vectors.single_precision))
    doubtful[anchor] = False
    if not np.isfinite(norms[anchor]):
        raise NonFiniteRows
    if doubtful.any():
        rows = np.append(anchor, np.flatnonzero(doubtful))
        some = vectors.take(rows)
        peaks = open_frame(some, 0, exponents[rows]).peaks()
        if not np.isfinite(peaks).all():
            raise NonFiniteRows
        rescaled = open_frame(some, 0, np.frexp(peaks)[1])
        norms[rows], exponents[rows] = rescaled.norms(), rescaled.exponents
    frame = scaled_frame(vectors, weights, anchor, np.log2(norms) + exponents)
    return frame, np.ldexp(norms, exponents - frame.exponents)


def scaled_frame(vectors: Vectors, weights: Floats, anchor: int, log_norms: Floats) -> Frame:
    """The frame for rows whose halved differences from `anchor` have these norms, in log2."""
    unit = majority_radius(log_norms, weights)
    if unit == -np.inf:  # most of the weight lies on the anchor
        apart = log_norms[log_norms > -np.inf]
        unit = apart.min() if apart.size else 0
    return open_frame(vectors, anchor, np.ceil(np.maximum(log_norms, unit)).astype(np.intp))


def _log_norms(rows: Floats) -> Floats:
    exponents = np.clip(np.frexp(abs(rows).max(axis=1, initial=0))[1], -1000, 1000)
    scaled = rows * np.ldexp(1.0, -exponents)[:, None]
    return np.asarray(0.5 * np.log2(np.einsum("ij,ij->i", scaled, scaled)) + exponents)
