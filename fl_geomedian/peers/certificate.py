"""Check that a point is the median, from each peer's distance and a sketch of its direction.

At the median, the unit vectors toward the points cancel. A liar's sketch is cut to about unit
length, so it adds no more than a hostile update could. docs/protocol.md has the argument.
"""

import hashlib
from collections.abc import Iterable

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.model.weights import majority_radius
from fl_geomedian.peers.packing import padded

SKETCH = 4096  # numbers. More would be more faithful, and every peer floods one
RESIDUAL = 1e-3  # that a result may have, as a share of the weight
LONGEST = 1.06  # a sketch of a unit vector: more than five deviations above one
SHORTEST = 0.9  # the same below, on which the bound rests
_NEAR = 10  # times the result's own error, within which a point's direction means little
BLOCK = 32 * SKETCH  # numbers that are handled at once
_MODERATE = 1e-12, 1e12  # largest values of a block whose squares float32 can sum as they are
_SIGNS_OF_A_BYTE = 1 - 2 * np.unpackbits(np.arange(256, dtype="u1")[:, None], axis=1).astype("f4")


def signs(seed: str, label: int, count: int) -> Array:
    """Random ones and minus ones, the same on every machine and version of NumPy."""
    data = hashlib.shake_128(f"{seed} {label}".encode()).digest(-(-count // 8))
    return np.ravel(_SIGNS_OF_A_BYTE.take(np.frombuffer(data, np.uint8), axis=0))[:count]


@np.errstate(all="ignore")
def measure(blocks: Iterable[Array], seed: str | None = None) -> tuple[float, float, Floats]:
    """A vector's length, its largest value and, with a seed, a sketch of its direction.

    It comes in blocks of `BLOCK` floats, which are overwritten. No square overflows, and a vector
    that is not finite has infinite length.
    """
    peak = squares = 0.0
    total = np.zeros(1)
    for label, block in enumerate(blocks):
        own = float(np.maximum(block.max(), -block.min()))
        if not np.isfinite(own):
            own, squares = 0.0, np.inf
            block[:] = 0
        if own > peak:
            squares = squares * (peak / own) ** 2 if squares < np.inf else squares
            total, peak = total * (peak / own), own
        scale = own / peak if own else 0.0  # of what is measured below, in units of the peak
        if _MODERATE[0] < own < _MODERATE[1]:
            scale = 1 / peak
        else:
            block /= own or 1
        rows = padded(block, SKETCH).reshape(-1, SKETCH)
        squares += float(np.vecdot(rows, rows).sum(dtype=float)) * scale * scale
        if seed is not None:
            alone = not label and len(block) <= SKETCH  # a short vector is its own sketch
            total = total + (block if alone else _sketch(rows, seed, label)).astype(float) * scale
    if squares == np.inf:
        return np.inf, np.inf, np.zeros_like(total)
    return min(peak * squares**0.5, 1e308), peak, total / (squares**0.5 or 1)


def _sketch(rows: Array, seed: str, label: int) -> Array:
    """A linear map that nearly keeps the length of any one vector, sparse or not.

    Each row of `SKETCH` numbers gets random signs, a cosine transform that spreads it out, and
    random signs again. The rows are then added.
    """
    from scipy.fft import dct

    before, after = signs(seed, label, 2 * rows.size).reshape(2, -1, SKETCH)
    rows *= before
    return np.asarray(np.einsum("ij,ij->j", dct(rows, norm="ortho", overwrite_x=True), after))


def margin(length: int) -> float:
    """How many times the liars' weight the honest must hold, for vectors of this length."""
    return 1.01 if length <= SKETCH else 1.01 * LONGEST / SHORTEST


def residual(
    distances: Floats, sketches: Floats, weights: Floats, tol: float, rounding: float
) -> float:
    """An estimate of the residual, for a result that may be `tol` spreads and `rounding` off."""
    near = _NEAR * (min(max(tol, 1e-7), 1e-3) * majority_radius(distances, weights) + rounding)
    # A point that near counts as lying on the result, with any direction that helps.
    on = np.divide(near, distances, out=np.ones(len(weights)), where=distances > near)
    longest = LONGEST if sketches.shape[1] >= SKETCH else 1 + 1e-6
    cut = longest / np.maximum(np.linalg.norm(sketches, axis=1), longest)
    pull = np.linalg.norm((weights * (1 - on) * cut) @ sketches)
    return float(max(pull - longest * (weights @ on), 0) / weights.sum())
