"""Choose the point from which the others are measured, and a scale for each of them.

An anchor far from the majority would cancel their differences away. The first choice comes from a
sample of columns, which an attacker can imitate, so the solvers check it and ask for another.
"""

import zlib

import numpy as np

from fl_geomedian.backends.frame import Frame
from fl_geomedian.backends.interface import Passes
from fl_geomedian.checks.types import Floats, Indices, Mask
from fl_geomedian.median.finite import NonFiniteRows
from fl_geomedian.model.weights import coordinate_median, majority_radius

# A larger sample would give a more central first anchor, but take longer to read.
_SAMPLED_ROWS = 256


def first_anchor(data: Passes, weights: Floats) -> int:
    """Return the index of a point that is central in a sample of the rows and columns."""
    rows = np.flatnonzero(weights)
    if len(rows) > _SAMPLED_ROWS:
        rows = np.random.default_rng(0).choice(rows, _SAMPLED_ROWS, replace=False)
    sample = data.take(rows).sample()
    if not np.isfinite(sample).all():
        raise NonFiniteRows
    return int(rows[central_row(sample, weights[rows])])


def central_row(sample: Floats, weights: Floats) -> int:
    """Return the index of the row that is nearest to the coordinate-wise median."""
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
    """Draw one of the candidates by weight, which gives an honest point more often than not."""
    return int(draw_rows(weights * candidates, entropy, 1)[0])


def guess_frame(data: Passes, weights: Floats, anchor: int) -> Frame:
    """Build a frame whose scales come from a sample of columns. The caller must check them."""
    halves = 0.5 * data.sample()
    if not np.isfinite(halves).all():
        raise NonFiniteRows
    return scaled_frame(data, weights, anchor, _log_norms(halves - halves[anchor]))


def survey_frame(data: Passes, weights: Floats, anchor: int) -> tuple[Frame, Floats]:
    """Build a frame whose scales are measured in a pass, and return it with each row's norm."""
    exponents = np.zeros(data.n, np.intp)
    norms = data.frame(anchor, exponents).norms()
    doubtful = ~np.isfinite(norms) | ((norms < 1e-120) & (not data.squares_fit))
    doubtful[anchor] = False
    if not np.isfinite(norms[anchor]):
        raise NonFiniteRows
    if doubtful.any():
        rows = np.append(anchor, np.flatnonzero(doubtful))
        subset = data.take(rows)
        peaks = subset.frame(0, exponents[rows]).peaks()
        if not np.isfinite(peaks).all():
            raise NonFiniteRows
        rescaled = subset.frame(0, np.frexp(peaks)[1])
        norms[rows], exponents[rows] = rescaled.norms(), rescaled.exponents
    frame = scaled_frame(data, weights, anchor, np.log2(norms) + exponents)
    return frame, np.ldexp(norms, exponents - frame.exponents)


def scaled_frame(data: Passes, weights: Floats, anchor: int, log_norms: Floats) -> Frame:
    """Build a frame, given log2 of the norm of each row's halved difference from `anchor`."""
    unit = majority_radius(log_norms, weights)
    if unit == -np.inf:  # Most of the weight lies on the anchor.
        nonzero = log_norms[log_norms > -np.inf]
        unit = nonzero.min() if nonzero.size else 0
    return data.frame(anchor, np.ceil(np.maximum(log_norms, unit)).astype(np.intp))


def _log_norms(rows: Floats) -> Floats:
    """Return log2 of each row's norm, without overflow or underflow in the squares."""
    exponents = np.clip(np.frexp(abs(rows).max(axis=1, initial=0))[1], -1000, 1000)
    scaled = rows * np.ldexp(1.0, -exponents)[:, None]
    return np.asarray(0.5 * np.log2(np.einsum("ij,ij->i", scaled, scaled)) + exponents)
