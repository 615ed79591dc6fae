"""Project float32 rows onto a few random directions, which keeps distances within a small factor.

It takes one pass, and in float64 it needs neither an anchor nor scales.
"""

import hashlib

import numpy as np

from fl_geomedian.backends.numba_backend.jit import compiled
from fl_geomedian.backends.numba_backend.kernels import (
    WIDE_TILE,
    four_by_four,
    four_rows_at,
    row_at,
)
from fl_geomedian.backends.threads import sum_tiles
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.model.vectors import Tile, Vectors

_DIRECTIONS = 4  # One loop keeps this many in registers. More would estimate distances better.
# Each strip of this many columns takes a stretch of one random table, and signs of its own. A
# longer table would be more random, but would leave the cache.
_WIDTH = 4096
# A count sketch has this many numbers. More would be more accurate, but slow down the filter.
BUCKETS = 256


def sketch(vectors: Vectors, entropy: bytes) -> Floats:
    """Return four numbers for each row, which are finite if and only if the row is.

    `entropy` should come from the data, so that an attacker cannot easily predict the directions.
    """
    seed = int.from_bytes(hashlib.sha256(entropy).digest())
    table = np.random.default_rng(seed).standard_normal((_DIRECTIONS, 2 * _WIDTH))
    like = np.empty(0, np.float32)

    def add(tile: Tile, total: Floats) -> None:
        rows, _staged = vectors.layers[tile.layer].addresses(vectors.index, tile.start, tile.stop)
        columns = tile.stop - tile.start
        rng, strips = np.random.default_rng([seed, tile.columns.start]), columns // _WIDTH + 1
        shifts, signs = rng.integers(_WIDTH, size=strips), rng.random((strips, _DIRECTIONS)) - 0.5
        _project(like, rows, columns, table, shifts, np.sign(signs), total)

    total = sum_tiles(vectors, add, (vectors.n + 3, _DIRECTIONS), size=WIDE_TILE)
    return np.asarray(total[: vectors.n] / np.sqrt(_DIRECTIONS))


@compiled()
def _project(
    like: Array,
    rows: Array,
    columns: int,
    table: Floats,
    shifts: Array,
    signs: Floats,
    total: Floats,
) -> None:
    """Add each row's inner products with the random directions to `total`."""
    for i in range(0, len(rows), 4):
        for start in range(0, columns, _WIDTH):
            four, at = four_rows_at(like, rows, i, start, _WIDTH), shifts[start // _WIDTH]
            directions = table[0, at:], table[1, at:], table[2, at:], table[3, at:]
            dots = four_by_four(four, directions, min(_WIDTH, columns - start))
            for m in range(16):
                total[i + m // 4, m % 4] += signs[start // _WIDTH, m % 4] * dots[m]


def count_sketch(vectors: Vectors, entropy: bytes) -> Floats:
    """Sum each row's values in buckets, with random signs. This nearly keeps all distances."""
    seed, like = int.from_bytes(hashlib.sha256(entropy).digest()), np.empty(0, np.float32)

    def add(tile: Tile, total: Floats) -> None:
        rows, _staged = vectors.layers[tile.layer].addresses(vectors.index, tile.start, tile.stop)
        rng, columns = np.random.default_rng([seed, tile.columns.start]), tile.stop - tile.start
        signs, shifts = (
            np.sign(rng.random(columns) - 0.5),
            rng.integers(BUCKETS, size=columns // BUCKETS + 1),
        )
        _fold(like, rows, signs, shifts, total)

    return sum_tiles(vectors, add, (vectors.n, BUCKETS), size=4 * WIDE_TILE)


@compiled()
def _fold(like: Array, rows: Array, signs: Floats, shifts: Array, total: Floats) -> None:
    """Add each row's signed values to its buckets in `total`.

    Each run of columns starts at a random bucket. Otherwise one column of a weight matrix could
    fall into a single bucket.
    """
    sums = np.empty(2 * BUCKETS)
    for i in range(len(rows)):
        sums[:] = 0
        for start in range(0, len(signs), BUCKETS):
            run = signs[start : start + BUCKETS]
            values, target = (
                row_at(like, rows[i], start, len(run)),
                sums[shifts[start // BUCKETS] :],
            )
            for j in range(len(run)):
                target[j] += run[j] * values[j]
        for j in range(BUCKETS):
            total[i, j] += sums[j] + sums[BUCKETS + j]
