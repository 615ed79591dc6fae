"""Check that a point is the median, from each peer's distance and a sketch of its direction.

At the median, the unit vectors toward the points cancel. A liar's sketch is cut to about unit
length, so it adds no more than a hostile update could. docs/network.md has the argument.
"""

import hashlib

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.updates.weights import majority_radius

SKETCH = 4096  # numbers. More would be more faithful, and every peer floods one
RESIDUAL = 1e-3  # that a result may have, as a share of the weight
LONGEST = 1.06  # a sketch of a unit vector: more than five deviations above one
SHORTEST = 0.9  # the same below, on which the bound rests
_NEAR = 10  # times the result's own error, within which a point's direction means little
_SLAB = 64  # blocks that are transformed at once


def signs(seed: str, label: int, count: int) -> Array:
    """Random ones and minus ones, the same on every machine and version of NumPy."""
    data = hashlib.shake_128(f"{seed} {label}".encode()).digest(-(-count // 8))
    return 1 - 2 * np.unpackbits(np.frombuffer(data, np.uint8), count=count).view(np.int8)


def sketch(vector: Floats, seed: str, size: int = SKETCH) -> Floats:
    """A linear map to `size` numbers that nearly keeps the length of any one vector, sparse or not.

    Each block of that size gets random signs, a cosine transform that spreads it out, and random
    signs again. The blocks are then added. A vector of one block is its own sketch.
    """
    if len(vector) <= size:
        return vector
    from scipy.fft import dct

    total = np.zeros(size)
    for start in range(0, len(vector), _SLAB * size):
        part = vector[start : start + _SLAB * size]
        blocks = np.pad(part, (0, -len(part) % size)).reshape(-1, size)
        before, after = signs(seed, start, 2 * blocks.size).reshape(2, -1, size)
        total += (dct(blocks * before, norm="ortho", overwrite_x=True) * after).sum(axis=0)
    return total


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
    return float(max(pull - weights @ on, 0) / weights.sum())
