"""One pass over float32 rows that forms a point and three directions, and measures each row."""

from typing import Any

import numpy as np

from fl_geomedian.backends.interface import Probe
from fl_geomedian.backends.numba_backend.jit import compiled, prefetch
from fl_geomedian.backends.numba_backend.kernels import WIDE_TILE, four_values, quartet, row_at
from fl_geomedian.backends.threads import sum_tiles
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.model.vectors import Tile, Vectors

_WIDTH = 384  # columns in a strip: fewer cost more loop starts, more leave the cache between reads


def probe(vectors: Vectors, anchor: int, coefficients: Floats, pulls: Floats) -> Probe:
    """See `FastPasses.probe`."""
    n, flats, like = vectors.n, vectors.blank(), np.empty(0, np.float32)
    factors, sums = np.vstack([coefficients, pulls]), pulls.sum(axis=1)

    def add(tile: Tile, total: Floats) -> None:
        rows, _staged = vectors.layers[tile.layer].addresses(vectors.index, tile.start, tile.stop)
        values = np.empty(tile.stop - tile.start)
        _probe(like, rows, rows[anchor], factors, sums, values, total)
        vectors.store(flats, tile, values)

    total = sum_tiles(vectors, add, (n + 4, 4), size=WIDE_TILE)
    return Probe(flats, np.sqrt(total[:n, 0]), total[:n, 1:], np.sqrt(total[-1, 1:]))


@compiled()
def _gap(value: float, anchor: float, offset: float) -> float:
    """Apart from its callers, whose licence to reorder sums must not reach in here."""
    return (np.float64(value) - anchor) - offset


@compiled("contract")
def _plus_four(total: float, values: Any, at: float, factors: Any) -> float:
    """Add four values' differences from `at`, each times its factor."""
    (a, b, c, d), (fa, fb, fc, fd) = values, factors
    return float(total + fa * (a - at) + fb * (b - at) + fc * (c - at) + fd * (d - at))


@compiled()
def _fetch_four(rows: Array, first: int, start: int, width: int) -> None:
    """Ask for some columns of four rows, which will be read soon."""
    for i in range(first, min(first + 4, len(rows))):
        for line in range(0, 4 * width, 64):
            prefetch(rows[i] + 4 * start + line)


@compiled()
def _add_four(rows: Any, anchor: Floats, factors: Floats, first: int, totals: Any) -> None:
    (a, b, c, d), (w, x, y, z) = rows, totals
    fw, fx = four_values(factors[0], first), four_values(factors[1], first)
    fy, fz = four_values(factors[2], first), four_values(factors[3], first)
    for j in range(len(anchor)):
        values, at = (a[j], b[j], c[j], d[j]), anchor[j]
        w[j], x[j] = _plus_four(w[j], values, at, fw), _plus_four(x[j], values, at, fx)
        y[j], z[j] = _plus_four(y[j], values, at, fy), _plus_four(z[j], values, at, fz)


@compiled("reassoc", "contract")
def _measure_four(rows: Any, anchor: Floats, totals: Any) -> Any:
    offset, x, y, z = totals
    aa = ax = ay = az = bb = bx = by = bz = cc = cx = cy = cz = dd = dx = dy = dz = 0.0
    for j in range(len(anchor)):
        a, b = _gap(rows[0][j], anchor[j], offset[j]), _gap(rows[1][j], anchor[j], offset[j])
        c, d = _gap(rows[2][j], anchor[j], offset[j]), _gap(rows[3][j], anchor[j], offset[j])
        aa, ax, ay, az = aa + a * a, ax + a * x[j], ay + a * y[j], az + a * z[j]
        bb, bx, by, bz = bb + b * b, bx + b * x[j], by + b * y[j], bz + b * z[j]
        cc, cx, cy, cz = cc + c * c, cx + c * x[j], cy + c * y[j], cz + c * z[j]
        dd, dx, dy, dz = dd + d * d, dx + d * x[j], dy + d * y[j], dz + d * z[j]
    return aa, ax, ay, az, bb, bx, by, bz, cc, cx, cy, cz, dd, dx, dy, dz


@compiled()
def _probe(
    like: Array,
    rows: Array,
    anchor_at: int,
    factors: Floats,
    sums: Floats,
    point: Floats,
    total: Floats,
) -> None:
    """Add each row's four sums to `total`, and the directions' squares to its last row."""
    scratch = np.empty((4, _WIDTH + 8))
    totals = scratch[0], scratch[1], scratch[2], scratch[3]
    for start in range(0, len(point), _WIDTH):
        size = min(_WIDTH, len(point) - start)
        anchor = row_at(point, point.ctypes.data, start, size)
        own = row_at(like, anchor_at, start, size)
        for j in range(size):
            anchor[j] = own[j]
        scratch[:] = 0
        for i in range(0, len(rows), 4):
            _fetch_four(rows, i + 8, start, size)
            _add_four(quartet(like, rows, i, start, size), anchor, factors, i, totals)
        for k in range(1, 4):
            for j in range(size):
                scratch[k, j] -= sums[k - 1] * scratch[0, j]
                total[-1, k] += scratch[k, j] ** 2
        for i in range(0, len(rows), 4):
            found = _measure_four(quartet(like, rows, i, start, size), anchor, totals)
            for m in range(16):
                total[i + m // 4, m % 4] += found[m]
        for j in range(size):
            anchor[j] += scratch[0, j]
