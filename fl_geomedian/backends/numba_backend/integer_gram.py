"""Inner products of differences between float32 rows, rounded to 16-bit integers.

CPUs multiply these twice as fast as float32. Each strip of each difference gets a scale of its own,
so no magnitude can overflow, and none changes the time taken. Rounding moves a difference by about
1e-4 of its norm, and by 5e-4 at most.
"""

import numpy as np

from fl_geomedian.backends.numba_backend.jit import aligned_zeros, compiled, prefetch
from fl_geomedian.backends.numba_backend.kernels import WIDE_TILE, row_at
from fl_geomedian.backends.numba_backend.lanes import lane_squares, sixteen_dots
from fl_geomedian.backends.threads import sum_tiles
from fl_geomedian.checks.types import Array, Floats, Indices
from fl_geomedian.model.vectors import Tile, Vectors

# This many columns share a scale. More would be rounded more coarsely, and fewer would take longer.
_WIDTH = 1024
_LINES = _WIDTH // 16  # This many cache lines hold one row of a strip.
# The largest SIMD lane is scaled to this norm, so that values fit in int16 and sums of products in
# int32.
_FULL = 32700.0
_INFINITY = 0x7F800000  # These are the bits of infinity in float32.
_ROUNDER = 1.5 * 2**23  # Adding this leaves the nearest integer in a float32's low bits.


def difference_gram(vectors: Vectors, parents: Indices) -> Floats:
    """Return the Gram matrix of each row minus its parent. NaN marks a non-finite one."""
    n, padded = vectors.n, -(-vectors.n // 4) * 4

    def add(tile: Tile, total: Floats) -> None:
        rows, _staged = vectors.layers[tile.layer].addresses(vectors.index, tile.start, tile.stop)
        # Each word holds two values. A spare cache line keeps rows from lying a power of two apart.
        block = aligned_zeros((padded, _WIDTH // 2 + 16), np.int32)
        gaps = aligned_zeros((_WIDTH,), np.float32)
        _add_products(rows, rows[parents], tile.stop - tile.start, gaps, block, total)

    total = sum_tiles(vectors, add, (padded + 1, padded), size=WIDE_TILE)
    lower, squares = np.tril(total[:n, :n]), total[padded, :n]
    # Equal values all round the same way. Restoring each norm takes most of that error out.
    stretch = np.sqrt(squares / np.where(squares, np.diag(lower), 1))
    return np.asarray((lower + np.tril(lower, -1).T) * np.outer(stretch, stretch))


@compiled()
def _subtract(row: Array, parent: Array, gaps: Array, halved: bool) -> int:
    """Write the difference into `gaps`, and return the bits of its largest magnitude.

    Compared as integers, the bits of NaN are larger than those of any number.
    """
    peak, half = np.int32(0), np.float32(0.5)
    for j in range(len(row)):
        gap = np.float32(half * row[j] - half * parent[j] if halved else row[j] - parent[j])
        gaps[j] = gap
        peak = max(peak, np.int32(gap.view(np.int32) & 0x7FFFFFFF))
    return int(peak)


@compiled("contract")
def _round(row: Array, parent: Array, gaps: Array, target: Array) -> tuple[float, float]:
    """Round a difference into `target`. Return the quantisation step and the squared norm."""
    peak, unit = _subtract(row, parent, gaps, False), 1.0
    if peak == _INFINITY:  # The subtraction may have overflowed, so it is repeated on halves.
        peak, unit = _subtract(row, parent, gaps, True), 2.0
    if not 0 < peak < _INFINITY:
        return (np.nan, np.nan) if peak else (0.0, 0.0)
    gaps[len(row) :] = 0
    # This power of two brings the peak near 2**40, where squares neither overflow nor underflow.
    scale = np.int32(min(294 - (peak >> 23), 254) << 23).view(np.float32)
    square, fullest = lane_squares(gaps.ctypes.data, gaps.nbytes, scale)
    gain, unit = np.float32(_FULL / np.sqrt(fullest)), unit / float(np.float64(scale))
    # Values at the same place in the two halves belong to the same lane.
    lows, highs = gaps[: len(gaps) // 2], gaps[len(gaps) // 2 :]
    for j in range(len(lows)):
        low = np.float32(lows[j] * scale * gain + np.float32(_ROUNDER)).view(np.int32)
        high = np.float32(highs[j] * scale * gain + np.float32(_ROUNDER)).view(np.int32)
        target[j] = low & 0xFFFF | high << 16
    return unit / float(gain), float(square) * unit**2


@compiled("contract")
def _add_products(
    rows: Array, parents: Array, columns: int, gaps: Array, block: Array, total: Floats
) -> None:
    """Add to the lower triangle of `total`, and the unrounded squares to its last row."""
    n, height, stride, base = len(rows), len(block), block.strides[0], block.ctypes.data
    steps, dots = np.zeros(height), np.empty(16, np.float32)
    blocks = height // 4 * (height // 4 + 1) // 2
    # The next strip is prefetched at an even pace while this one is worked on. Each block of
    # products takes half a row. Any rows that this leaves are prefetched during the rounding.
    late_rows = min(n, blocks // 2)
    early_lines = (n - late_rows) * _LINES
    for start in range(0, columns, _WIDTH):
        width = min(_WIDTH, columns - start)
        padded = row_at(gaps, gaps.ctypes.data, 0, -(-width // 32) * 32)
        for i in range(n):
            for line in range(early_lines * i // n, early_lines * (i + 1) // n):
                address = rows[late_rows + line // _LINES] + 4 * (start + _WIDTH)
                prefetch(address + 64 * (line % _LINES))
            row, parent = (
                row_at(gaps, rows[i], start, width),
                row_at(gaps, parents[i], start, width),
            )
            target = row_at(block, base + i * stride, 0, _WIDTH // 2)
            steps[i], square = _round(row, parent, padded, target)
            total[height, i] += square
        block_number = 0
        for i in range(0, height, 4):
            for k in range(0, i + 1, 4):
                half_row = block_number * 2 * late_rows // blocks
                ahead = rows[half_row // 2] + 4 * (start + _WIDTH) + half_row % 2 * 2 * _WIDTH
                block_number += 1
                left, right = base + i * stride, base + k * stride
                sixteen_dots(left, right, stride, 2 * len(padded), ahead, dots.ctypes.data)
                for a in range(4):
                    for b in range(4):
                        total[i + a, k + b] += dots[4 * a + b] * steps[k + b] * steps[i + a]
