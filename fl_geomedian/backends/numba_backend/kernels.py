"""Fused loops over rows given by address.

Each kernel reads a row's values b as (b / 2 - anchor) * scale, where `anchor` is already halved.
`like` is an empty array that only carries the rows' dtype. The addresses must be valid.
"""

from typing import Any

import numba
import numpy as np

from fl_geomedian.backends.numba_backend.jit import aligned_zeros, compiled, pointer, prefetch
from fl_geomedian.backends.numba_backend.packs import PACK, load, store, sum_of, zeros
from fl_geomedian.checks.types import Array, Floats

# A call handles this many numbers. More would save time in Python, but take more memory for rows
# that must be copied.
WIDE_TILE = 1 << 21
# This many numbers fit in a core's cache. Smaller strips would spend more time on starting loops.
_CACHED = 100_000


@compiled("contract")
def scaled(value: float, anchor: float, scale: float) -> float:
    """Return one value of a frame's row."""
    return (0.5 * np.float64(value) - anchor) * scale


@compiled()
def row_at(like: Array, address: int, start: int, width: int) -> Any:
    """View `width` values, from column `start`, of the row at an address."""
    return numba.carray(pointer(address + start * like.itemsize), width, like.dtype)


@compiled()
def four_rows_at(like: Array, rows: Array, first: int, start: int, width: int) -> Any:
    """View four rows, repeating the last past the end. Four streams keep the memory busy."""
    last = len(rows) - 1
    return (
        row_at(like, rows[first], start, width),
        row_at(like, rows[min(first + 1, last)], start, width),
        row_at(like, rows[min(first + 2, last)], start, width),
        row_at(like, rows[min(first + 3, last)], start, width),
    )


@compiled()
def four_values(values: Floats, first: int) -> Any:
    """Return four values, with zeros past the end."""
    n = len(values)
    return (
        values[first],
        values[first + 1] if first + 1 < n else 0.0,
        values[first + 2] if first + 2 < n else 0.0,
        values[first + 3] if first + 3 < n else 0.0,
    )


@compiled()
def two_addresses(rows: Array, first: int, shift: int) -> Any:
    """Return the addresses of two rows plus `shift` bytes. Past the end, the last row repeats."""
    last = len(rows) - 1
    return rows[min(first, last)] + shift, rows[min(first + 1, last)] + shift


@compiled("contract")
def add_four(
    rows: Any, anchor: Floats, scales: Any, factors: Any, total: Floats, ahead: Any
) -> None:
    """Add four rows, each times its factor, to `total`, and prefetch the two rows at `ahead`."""
    a, b, c, d = rows
    packed = len(total) // PACK * PACK
    for j in range(0, packed, PACK):
        prefetch(ahead[0] + j * a.itemsize)
        prefetch(ahead[1] + j * a.itemsize)
        centre = load(anchor, j)
        sums = (load(a, j) * 0.5 - centre) * scales[0] * factors[0]
        sums = sums + (load(b, j) * 0.5 - centre) * scales[1] * factors[1]
        sums = sums + (load(c, j) * 0.5 - centre) * scales[2] * factors[2]
        sums = sums + (load(d, j) * 0.5 - centre) * scales[3] * factors[3]
        store(total, j, load(total, j) + sums)
    for j in range(packed, len(total)):
        total[j] += (
            scaled(a[j], anchor[j], scales[0]) * factors[0]
            + scaled(b[j], anchor[j], scales[1]) * factors[1]
            + scaled(c[j], anchor[j], scales[2]) * factors[2]
            + scaled(d[j], anchor[j], scales[3]) * factors[3]
        )


@compiled("contract")
def measure_four(
    rows: Any, anchor: Floats, scales: Any, closeness: Any, offset: Floats, ahead: Any
) -> Any:
    """Return four rows' squared distances from `offset`, and prefetch the two rows at `ahead`."""
    a, b, c, d = rows
    packed = len(offset) // PACK * PACK
    pack_a = pack_b = pack_c = pack_d = zeros()
    for j in range(0, packed, PACK):
        prefetch(ahead[0] + j * a.itemsize)
        prefetch(ahead[1] + j * a.itemsize)
        centre, position = load(anchor, j), load(offset, j)
        gap_a = (load(a, j) * 0.5 - centre) * scales[0] - position * closeness[0]
        gap_b = (load(b, j) * 0.5 - centre) * scales[1] - position * closeness[1]
        gap_c = (load(c, j) * 0.5 - centre) * scales[2] - position * closeness[2]
        gap_d = (load(d, j) * 0.5 - centre) * scales[3] - position * closeness[3]
        pack_a, pack_b = pack_a + gap_a * gap_a, pack_b + gap_b * gap_b
        pack_c, pack_d = pack_c + gap_c * gap_c, pack_d + gap_d * gap_d
    sum_a = sum_b = sum_c = sum_d = 0.0
    if packed:
        sum_a, sum_b, sum_c, sum_d = sum_of(pack_a), sum_of(pack_b), sum_of(pack_c), sum_of(pack_d)
    for j in range(packed, len(offset)):
        sum_a += (scaled(a[j], anchor[j], scales[0]) - offset[j] * closeness[0]) ** 2
        sum_b += (scaled(b[j], anchor[j], scales[1]) - offset[j] * closeness[1]) ** 2
        sum_c += (scaled(c[j], anchor[j], scales[2]) - offset[j] * closeness[2]) ** 2
        sum_d += (scaled(d[j], anchor[j], scales[3]) - offset[j] * closeness[3]) ** 2
    return sum_a, sum_b, sum_c, sum_d


@compiled()
def combine(
    like: Array, rows: Array, anchor: Floats, scales: Floats, factors: Floats, total: Floats
) -> None:
    """Add each row, times its factor, to `total`.

    The columns that follow are prefetched for half of the rows. `measure` does the other half.
    """
    for i in range(0, len(rows), 4):
        four = four_rows_at(like, rows, i, 0, len(total))
        ahead = two_addresses(rows, i, len(total) * like.itemsize)
        add_four(four, anchor, four_values(scales, i), four_values(factors, i), total, ahead)


@compiled()
def measure(
    like: Array,
    rows: Array,
    anchor: Floats,
    scales: Floats,
    closeness: Floats,
    offset: Floats,
    squares: Floats,
) -> None:
    """Add each row's squared distance from `offset` to `squares`."""
    for i in range(0, len(rows), 4):
        four = four_rows_at(like, rows, i, 0, len(offset))
        ahead = two_addresses(rows, i + 2, len(offset) * like.itemsize)
        four_scales, four_closeness = four_values(scales, i), four_values(closeness, i)
        sums = measure_four(four, anchor, four_scales, four_closeness, offset, ahead)
        for k in range(min(4, len(rows) - i)):
            squares[i + k] += sums[k]


@compiled()
def strip_width(n: int) -> int:
    """Return a width at which two strips of n rows fit in the cache: this one and the next."""
    return max(min(_CACHED // 2 // n, 1024) // 64 * 64, 256)


@compiled()
def _halved(like: Array, address: int, start: int, halves: Array) -> Array:
    """Fill `halves` with half of a row's values, from column `start`."""
    row = row_at(like, address, start, len(halves))
    for j in range(len(halves)):
        halves[j] = 0.5 * row[j]
    return halves


@compiled("contract")
def form(
    like: Array,
    rows: Array,
    anchor_at: int,
    scales: Floats,
    factors: Floats,
    closeness: Floats,
    unit: float,
    largest: float,
    point: Array,
    squares: Floats,
) -> None:
    """Run `combine` and then `measure` on each strip of columns, while it is in the cache.

    `point` gets the anchor plus `unit` times the combination, kept within `largest` of zero.
    """
    width = strip_width(len(rows))
    halves, offsets = np.empty(width), np.empty(width)
    for start in range(0, len(point), width):
        strip, addresses = point[start : start + width], rows + start * like.itemsize
        anchor = _halved(like, anchor_at, start, halves[: len(strip)])
        offset = offsets[: len(strip)]
        offset[:] = 0
        combine(like, addresses, anchor, scales, factors, offset)
        measure(like, addresses, anchor, scales, closeness, offset, squares)
        whole = row_at(like, anchor_at, start, len(strip))
        for j in range(len(strip)):
            strip[j] = min(max(whole[j] + unit * offset[j], -largest), largest)


@compiled("contract")
def _gather(like: Array, rows: Array, anchor: Floats, scales: Floats, block: Floats) -> None:
    """Fill the top left of `block` with the rows."""
    for i in range(len(rows)):
        row, target, scale = row_at(like, rows[i], 0, len(anchor)), block[i], scales[i]
        for j in range(len(anchor)):
            target[j] = scaled(row[j], anchor[j], scale)


@compiled("reassoc", "contract")
def four_by_four(left: Any, right: Any, width: int) -> Any:
    """Return the inner products of four rows with four others, summed in registers."""
    (a, b, c, d), (w, x, y, z) = left, right
    aw = ax = ay = az = bw = bx = by = bz = cw = cx = cy = cz = dw = dx = dy = dz = 0.0
    for j in range(width):
        aw, ax, ay, az = aw + a[j] * w[j], ax + a[j] * x[j], ay + a[j] * y[j], az + a[j] * z[j]
        bw, bx, by, bz = bw + b[j] * w[j], bx + b[j] * x[j], by + b[j] * y[j], bz + b[j] * z[j]
        cw, cx, cy, cz = cw + c[j] * w[j], cx + c[j] * x[j], cy + c[j] * y[j], cz + c[j] * z[j]
        dw, dx, dy, dz = dw + d[j] * w[j], dx + d[j] * x[j], dy + d[j] * y[j], dz + d[j] * z[j]
    return aw, ax, ay, az, bw, bx, by, bz, cw, cx, cy, cz, dw, dx, dy, dz


@compiled()
def _four_rows(block: Floats, first: int) -> Any:
    return block[first], block[first + 1], block[first + 2], block[first + 3]


def strip_for(n: int) -> Floats:
    """Allocate a strip for `gram`. Rows start on cache lines, but not a power of two apart."""
    height = -(-n // 4) * 4
    width = (max(min(_CACHED // height, 2048), 512) // 8 | 1) * 8
    return aligned_zeros((height, width), np.float64)


@compiled()
def gram(
    like: Array,
    rows: Array,
    anchor_at: int,
    scales: Floats,
    columns: int,
    block: Floats,
    total: Floats,
) -> None:
    """Add the rows' inner products to the lower triangle of `total`, a strip at a time.

    `block` is scratch for a strip. It and `total` have zero rows up to a multiple of four.
    For a hundred rows or fewer this is about twice as fast as BLAS.
    """
    height, width = block.shape
    halves, lines = np.empty(width), width * like.itemsize // 64
    share = min(len(rows) * lines // (height // 4 * (height // 4 + 1) // 2) + 1, 48)
    for start in range(0, columns, width):
        anchor = _halved(like, anchor_at, start, halves[: min(width, columns - start)])
        _gather(like, rows + start * like.itemsize, anchor, scales, block)
        row = line = 0
        for i in range(0, height, 4):
            for k in range(0, i + 1, 4):
                for _ in range(share):  # The next strip is prefetched while this one is multiplied.
                    if row < len(rows):
                        prefetch(rows[row] + (start + width) * like.itemsize + 64 * line)
                        row, line = (row + 1, 0) if line + 1 == lines else (row, line + 1)
                dots = four_by_four(_four_rows(block, i), _four_rows(block, k), len(anchor))
                for m in range(16):
                    total[i + m // 4, k + m % 4] += dots[m]
