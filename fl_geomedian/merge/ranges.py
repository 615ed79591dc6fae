"""The arithmetic of a streamed median on one range of one array, in bounded memory."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from fl_geomedian.backends.choice import stream_kernels
from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.arrays import widen
from fl_geomedian.checks.types import Array, Floats, Mask
from fl_geomedian.files.stored import Stored, rounded
from fl_geomedian.model.weights import coordinate_median

# Coordinates are scaled by this, so that no difference or length of finite vectors overflows.
SCALE = 2.0**-32
_READ_SIZE = 1 << 21  # This many numbers are read at once, unless the models are very many.
_BLOCK_SIZE = 1 << 17  # This many numbers are held in float64 at once.
# Down to this eigenvalue of the rows' cosines, a Gram matrix keeps eight digits in any direction.
_SMALLEST_EIGENVALUE = 1e-7


class Survey(NamedTuple):
    """What the first pass learns of some columns."""

    coordinates: Floats  # Each model has a short row, at the true distances times `SCALE`.
    finite: Mask  # Infinity in a client's mask counts as finite, but not in the global model's.
    is_mask: bool

    @staticmethod
    def blank(n: int) -> "Survey":
        """Return the survey of no columns, for n models."""
        return Survey(np.zeros((n, 1)), np.ones(n, bool), False)

    def joined(self, other: "Survey") -> "Survey":
        """Combine the surveys of two disjoint sets of columns."""
        coordinates = _reduced(np.hstack([self.coordinates, other.coordinates]))
        return Survey(coordinates, self.finite & other.finite, self.is_mask or other.is_mask)


def survey(
    arrays: Sequence[Stored], num_clients: int, in_distance: bool, start: int, stop: int
) -> Survey:
    """Read a range once. An array after the clients' belongs to the global model."""
    total = Survey.blank(len(arrays))
    with numerics():
        for rows in _rows(arrays, start, stop):
            coordinates = _by_gram(rows, num_clients)
            if coordinates is not None:
                total = total.joined(Survey(coordinates, total.finite, False))
                continue
            for block in _blocks(rows):
                total = total.joined(_by_qr(block, num_clients, in_distance and not total.is_mask))
    return total


def combined(
    arrays: Sequence[Stored], factors: Floats, dtype: np.dtype[Any], start: int, stop: int
) -> Array:
    """Return the first array, plus each other's difference from it times a factor."""
    parts = []
    for rows in _rows(arrays, start, stop):
        kernels = stream_kernels(rows)
        if kernels:
            parts.append(rounded(kernels.combined(rows, factors), dtype))
            continue
        for block in _blocks(rows):
            block[1:] *= 0.5  # Halving keeps the differences from overflowing.
            block[1:] -= 0.5 * block[0]
            step = np.einsum("i,ij->j", factors, block[1:])
            parts.append(rounded(block[0] + step + step, dtype))
    return np.concatenate(parts)


def value_medians(arrays: Sequence[Stored], dtype: np.dtype[Any], start: int, stop: int) -> Array:
    """Take the coordinate-wise median. Integers never pass through floats, which round them."""
    weights = np.ones(len(arrays))
    wide = dtype if dtype.kind in "biu" else np.float64
    blocks = (block for rows in _rows(arrays, start, stop) for block in _blocks(rows, wide))
    return np.concatenate([rounded(coordinate_median(block, weights), dtype) for block in blocks])


def _rows(arrays: Sequence[Stored], start: int, stop: int) -> Iterator[list[Array]]:
    width = max(_READ_SIZE // len(arrays), 4 * len(arrays))
    for left in range(start, stop, width):
        rows = [stored.read(left, min(left + width, stop)) for stored in arrays]
        yield rows
        rows.clear()  # This frees them before the next ones are read.


def _blocks(rows: Sequence[Array], dtype: Any = np.float64) -> Iterator[Array]:
    """Yield the rows as matrices of a few columns. Each matrix overwrites the previous one."""
    n, length = len(rows), len(rows[0])
    width = max(_BLOCK_SIZE // n, 4 * n)
    buffer = np.empty(n * min(width, length), dtype)
    for left in range(0, length, width):
        block = buffer[: n * min(width, length - left)].reshape(n, -1)
        with np.errstate(invalid="ignore"):  # Casting a signalling NaN would warn.
            for target, row in zip(block, rows, strict=True):
                target[:] = widen(row[left : left + width])
        yield block


def _by_gram(rows: Sequence[Array], num_clients: int) -> Floats | None:
    """Find coordinates quickly by a Cholesky factor, or return None if that would lose digits."""
    kernels = stream_kernels(rows)
    if not kernels:
        return None
    # The anchor is the client nearest to the coordinate-wise median of the first few columns.
    sample = np.array([widen(row[:64]) for row in rows[:num_clients]], float)
    anchor = int(np.argmin(abs(sample - np.sort(sample, axis=0)[num_clients // 2]).sum(axis=1)))
    gram = kernels.gram(rows, anchor)
    if not np.isfinite(gram).all():
        return None
    moved = np.flatnonzero(np.diag(gram))
    lengths = np.sqrt(np.diag(gram)[moved])
    cosines = gram[np.ix_(moved, moved)] / np.outer(lengths, lengths)
    if np.linalg.eigvalsh(cosines).min(initial=1) < _SMALLEST_EIGENVALUE:
        return None
    coordinates = np.zeros((len(rows), len(moved)))
    coordinates[moved] = np.linalg.cholesky(cosines) * (SCALE * lengths[:, None])
    return coordinates


def _by_qr(block: Floats, num_clients: int, in_distance: bool) -> Survey:
    """Find coordinates by QR, which keeps every digit whatever the rows hold."""
    peaks, is_mask = np.maximum(block.max(axis=1), -block.min(axis=1)), False
    finite = np.isfinite(peaks)
    not_finite = ~finite
    if not_finite.any():
        allowed = np.isfinite(block[:num_clients])
        for infinity in (np.inf, -np.inf):
            held = block[:num_clients] == infinity
            common = 2 * held.sum(axis=0) > num_clients
            allowed |= held & common
            is_mask |= bool(common.any())
        finite[:num_clients] = allowed.all(axis=1)
        block[not_finite] = peaks[not_finite] = 0
    if is_mask or not in_distance:
        return Survey(np.zeros((len(block), 1)), finite, is_mask)
    # Each block may have its own zero. A model of middling size is safe whoever sent it:
    # subtracting it loses no more than rounding the honest models does.
    block *= SCALE
    block -= block[np.argsort(peaks[:num_clients])[num_clients // 2]].copy()
    return Survey(_reduced(block), finite, False)


def _reduced(rows: Floats) -> Floats:
    """Shorten the rows, and keep their distances and precision. The input is overwritten."""
    if rows.shape[1] <= len(rows):
        return rows
    factored: Floats = dgeqrf(rows.T, lwork=32 * len(rows), overwrite_a=True)[0]
    return np.tril(factored[: len(rows)].T)
