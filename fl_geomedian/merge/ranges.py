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

SCALE = 2.0**-32  # of coordinates, so that no difference or length of finite vectors overflows
_READ = 1 << 21  # numbers that are read at once, unless the models are very many
_BLOCK = 1 << 17  # numbers that are held in float64 at once
# Down to this eigenvalue of the rows' cosines, a Gram matrix keeps eight digits in any direction.
_CONDITIONED = 1e-7


class Survey(NamedTuple):
    """What the first pass learns of some columns."""

    coordinates: Floats  # a short row for each array, at the arrays' true distances times `SCALE`
    finite: Mask  # by array. Infinity in a mask counts as finite, but not in the origin
    is_mask: bool

    @staticmethod
    def blank(n: int) -> "Survey":
        """Of no columns."""
        return Survey(np.zeros((n, 1)), np.ones(n, bool), False)

    def joined(self, other: "Survey") -> "Survey":
        """Of the columns of both."""
        coordinates = _reduced(np.hstack([self.coordinates, other.coordinates]))
        return Survey(coordinates, self.finite & other.finite, self.is_mask or other.is_mask)


def survey(arrays: Sequence[Stored], voters: int, measured: bool, start: int, stop: int) -> Survey:
    """Read a range once. An array after the voters' is the origin."""
    found = Survey.blank(len(arrays))
    with numerics():
        for rows in _rows(arrays, start, stop):
            if (coordinates := _by_gram(rows, voters)) is not None:
                found = found.joined(Survey(coordinates, found.finite, False))
                continue
            for block in _blocks(rows):
                found = found.joined(_by_qr(block, voters, measured and not found.is_mask))
    return found


def combined(
    arrays: Sequence[Stored], factors: Floats, dtype: np.dtype[Any], start: int, stop: int
) -> Array:
    """The first array, plus each other's difference from it times a factor."""
    parts = []
    for rows in _rows(arrays, start, stop):
        if kernels := stream_kernels(rows):
            parts.append(rounded(kernels.combined(rows, factors), dtype))
            continue
        for block in _blocks(rows):
            block[1:] *= 0.5  # or a difference might overflow
            block[1:] -= 0.5 * block[0]
            step = np.einsum("i,ij->j", factors, block[1:])
            parts.append(rounded(block[0] + step + step, dtype))
    return np.concatenate(parts)


def value_medians(arrays: Sequence[Stored], dtype: np.dtype[Any], start: int, stop: int) -> Array:
    """The median of each value. Integers never pass through floats, which would round some."""
    votes, wide = np.ones(len(arrays)), dtype if dtype.kind in "biu" else np.float64
    blocks = (block for rows in _rows(arrays, start, stop) for block in _blocks(rows, wide))
    return np.concatenate([rounded(coordinate_median(block, votes), dtype) for block in blocks])


def _rows(arrays: Sequence[Stored], start: int, stop: int) -> Iterator[list[Array]]:
    width = max(_READ // len(arrays), 4 * len(arrays))
    for left in range(start, stop, width):
        rows = [stored.read(left, min(left + width, stop)) for stored in arrays]
        yield rows
        rows.clear()  # before the next are read


def _blocks(rows: Sequence[Array], dtype: Any = np.float64) -> Iterator[Array]:
    """The rows as matrices, a few columns at a time. Each takes the place of the last."""
    n, length = len(rows), len(rows[0])
    width = max(_BLOCK // n, 4 * n)
    room = np.empty(n * min(width, length), dtype)
    for left in range(0, length, width):
        block = room[: n * min(width, length - left)].reshape(n, -1)
        with np.errstate(invalid="ignore"):  # a signalling NaN
            for own, row in zip(block, rows, strict=True):
                own[:] = widen(row[left : left + width])
        yield block


def _by_gram(rows: Sequence[Array], voters: int) -> Floats | None:
    """Coordinates by a Cholesky factor, which is quick. None where that would lose digits."""
    if not (kernels := stream_kernels(rows)):
        return None
    sample = np.array([widen(row[:64]) for row in rows[:voters]], float)
    anchor = int(np.argmin(abs(sample - np.sort(sample, axis=0)[voters // 2]).sum(axis=1)))
    if not np.isfinite(gram := kernels.gram(rows, anchor)).all():
        return None
    moved = np.flatnonzero(np.diag(gram))
    lengths = np.sqrt(np.diag(gram)[moved])
    cosines = gram[np.ix_(moved, moved)] / np.outer(lengths, lengths)
    if np.linalg.eigvalsh(cosines).min(initial=1) < _CONDITIONED:
        return None
    coordinates = np.zeros((len(rows), len(moved)))
    coordinates[moved] = np.linalg.cholesky(cosines) * (SCALE * lengths[:, None])
    return coordinates


def _by_qr(block: Floats, voters: int, measured: bool) -> Survey:
    """Coordinates that keep every digit, whatever the rows hold."""
    peaks, is_mask = np.maximum(block.max(axis=1), -block.min(axis=1)), False
    finite = np.isfinite(peaks)
    if (spoilt := ~finite).any():
        fine = np.isfinite(block[:voters])
        for infinity in (np.inf, -np.inf):
            held = block[:voters] == infinity
            common = 2 * held.sum(axis=0) > voters
            fine |= held & common
            is_mask |= bool(common.any())
        finite[:voters] = fine.all(axis=1)
        block[spoilt] = peaks[spoilt] = 0
    if is_mask or not measured:
        return Survey(np.zeros((len(block), 1)), finite, is_mask)
    # Each block may have its own zero. A model of middling size is safe whoever sent it:
    # subtracting it loses no more than rounding the honest models does.
    block *= SCALE
    block -= block[np.argsort(peaks[:voters])[voters // 2]].copy()
    return Survey(_reduced(block), finite, False)


def _reduced(rows: Floats) -> Floats:
    """Short rows as far apart as these, which are overwritten. Each keeps its own precision."""
    if rows.shape[1] <= len(rows):
        return rows
    factored: Floats = dgeqrf(rows.T, lwork=32 * len(rows), overwrite_a=True)[0]
    return np.tril(factored[: len(rows)].T)
