"""Verify that a point is the median, from each peer's distance and a sketch of its direction.

At the median, the unit vectors toward the points cancel. Every sketch is clipped to about unit
length, so a Byzantine peer gains no more from a false sketch than from a malicious update. The
proof is in docs/protocol.md.
"""

import hashlib
from collections.abc import Iterable

import numpy as np

from fl_geomedian.backends.choice import peer_kernels
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.model.weights import majority_radius
from fl_geomedian.peers.packing import padded

# A sketch has this many numbers. A longer one would be more accurate, but every peer broadcasts
# one.
SKETCH = 4096
# A result is accepted up to this residual, as a fraction of the total weight.
RESIDUAL = 1e-3
# Sketches are clipped to this length, which is over five standard deviations above one.
LONGEST = 1.06
# The error bound assumes that a sketch of a unit vector is at least this long.
SHORTEST = 0.9
# Within this multiple of the result's own error, the direction to a point is mostly noise.
_NEAR = 10
# Long vectors are processed in blocks of this many numbers.
BLOCK = 32 * SKETCH
# If a block's largest value is in this range, float32 can sum its squares without rescaling.
_MODERATE = 1e-12, 1e12
_SIGNS_OF_A_BYTE = 1 - 2 * np.unpackbits(np.arange(256, dtype="u1")[:, None], axis=1).astype("f4")


def _random_bits(seed: str, label: int, count: int) -> bytes:
    return hashlib.shake_128(f"{seed} {label}".encode()).digest(-(-count // 8))


def signs(seed: str, label: int, count: int) -> Array:
    """Return `count` random signs, which are the same on every machine and version of NumPy."""
    data = _random_bits(seed, label, count)
    return np.ravel(_SIGNS_OF_A_BYTE.take(np.frombuffer(data, np.uint8), axis=0))[:count]


@np.errstate(all="ignore")
def measure(blocks: Iterable[Array], seed: str | None = None) -> tuple[float, float, Floats]:
    """Return a vector's norm, its largest absolute value, and a sketch of its direction.

    The vector is given in blocks of `BLOCK` floats, which are overwritten. The sketch is computed
    only if there is a `seed`. No square overflows, and a vector that is not finite has an infinite
    norm.
    """
    peak = squares = 0.0
    total = np.zeros(1)
    for label, block in enumerate(blocks):
        block_peak, block_squares = _peak_and_squares(block)
        if not np.isfinite(block_peak):
            block_peak = 0.0
            squares = np.inf
            block[:] = 0
        if block_peak > peak:
            squares = squares * (peak / block_peak) ** 2 if squares < np.inf else squares
            total = total * (peak / block_peak)
            peak = block_peak
        # The scale converts the sums below into units of the largest value so far.
        scale = block_peak / peak if block_peak else 0.0
        if _MODERATE[0] < block_peak < _MODERATE[1]:
            scale = 1 / peak
        else:
            block /= block_peak or 1
            _, block_squares = _peak_and_squares(block)
        squares += block_squares * scale * scale
        if seed is not None:
            # A short vector is its own sketch.
            is_short = not label and len(block) <= SKETCH
            total = (
                total + (block if is_short else _sketch(block, seed, label)).astype(float) * scale
            )
    if squares == np.inf:
        return np.inf, np.inf, np.zeros_like(total)
    return min(peak * squares**0.5, 1e308), peak, total / (squares**0.5 or 1)


def _peak_and_squares(block: Array) -> tuple[float, float]:
    """Return a block's largest absolute value, and its sum of squares, which may overflow."""
    kernels = peer_kernels(block)
    if kernels:
        peak, squares = kernels.peak_and_squares(block)
        return peak, squares
    rows = padded(block, SKETCH).reshape(-1, SKETCH)
    peak = np.maximum(block.max(), -block.min())
    return float(peak), float(np.vecdot(rows, rows).sum(dtype=float))


def _sketch(block: Array, seed: str, label: int) -> Array:
    """Apply a random linear map that nearly preserves the norm of any vector, sparse or dense.

    Each row of `SKETCH` numbers is multiplied by random signs, mixed by a cosine transform, and
    multiplied by random signs again. The rows are then summed.
    """
    kernels = peer_kernels(block)
    if kernels:
        return np.asarray(kernels.sketch(block, _random_bits(seed, label, 2 * len(block))))
    from scipy.fft import dct

    rows = padded(block, SKETCH).reshape(-1, SKETCH)
    before, after = signs(seed, label, 2 * rows.size).reshape(2, -1, SKETCH)
    rows *= before
    return np.asarray(np.einsum("ij,ij->j", dct(rows, norm="ortho", overwrite_x=True), after))


def margin(length: int) -> float:
    """Return the factor by which honest peers must outweigh Byzantine ones, for this `length`."""
    return 1.01 if length <= SKETCH else 1.01 * LONGEST / SHORTEST


def residual(
    distances: Floats, sketches: Floats, weights: Floats, tol: float, rounding: float
) -> float:
    """Estimate the norm of the weighted mean of the unit vectors from a result to the points.

    The result is allowed an error of `tol` spreads plus `rounding`. The spread is the radius around
    the median that holds a majority of the weight.
    """
    near = _NEAR * (min(max(tol, 1e-7), 1e-3) * majority_radius(distances, weights) + rounding)
    # A point within `near` counts as coinciding with the result, so its subgradient may take
    # whichever direction reduces the residual.
    coincident = np.divide(near, distances, out=np.ones(len(weights)), where=distances > near)
    longest = LONGEST if sketches.shape[1] >= SKETCH else 1 + 1e-6
    clipping = longest / np.maximum(np.linalg.norm(sketches, axis=1), longest)
    gradient_norm = np.linalg.norm((weights * (1 - coincident) * clipping) @ sketches)
    return float(max(gradient_norm - longest * (weights @ coincident), 0) / weights.sum())
