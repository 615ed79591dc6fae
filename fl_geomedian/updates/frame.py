"""The passes over the data: vectors seen from one of them, each at its own scale.

Row i of a frame is (b_i - anchor) / 2 / 2**exponents[i]. Halving keeps the difference finite, and
the exponent keeps its square in range. A position is an offset from the anchor in the frame's
unit, which is the scale of the smallest exponent, so row i lies at row / closeness[i].
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.checks.types import Array, Floats, Indices
from fl_geomedian.updates.vectors import TILE, Tile, Vectors

SMALL = 1 << 18  # up to this many numbers, the rows are simply kept as a matrix
COINCIDENT = 1e-100  # a row this close to a position counts as lying on it
# Beyond 2**FARTHEST units only a point's direction counts, and it is treated as lying there.
FARTHEST = 400
HUGE_UNIT = 900  # from this exponent on, a step from the anchor may overflow


class Pull(NamedTuple):
    """How the rows pull on a position."""

    norms: Floats
    combined: Floats  # the rows away from the position, each times its weight over its norm
    stiffness: float  # the sum of their weights over their distances
    weight_here: float  # that of the other rows


class Frame:
    """Passes written with NumPy."""

    def __init__(self, vectors: Vectors, anchor: int, exponents: Indices | None) -> None:
        """Without `exponents`, no row is scaled. The squares of float32 numbers need no more."""
        self.vectors = vectors
        self.anchor = anchor
        if exponents is None:
            self.exponents, self.unit = np.zeros(vectors.n, np.int32), 0
            self.scales = self.closeness = np.ones(vectors.n)
            return
        self.exponents = np.clip(exponents, -1000, 1000).astype(np.int32)
        self.unit = int(self.exponents.min())
        self.scales = np.ldexp(1.0, -self.exponents)
        self.closeness = np.ldexp(1.0, np.maximum(self.unit - self.exponents, -FARTHEST))

    @cached_property
    def matrix(self) -> Floats | None:
        """All rows, where they are few enough to keep."""
        return self.rows() if self.vectors.n * self.vectors.d <= SMALL else None

    def rows(self) -> Floats:
        """Copy all rows."""
        halves = 0.5 * self.vectors.matrix()
        return np.asarray((halves - halves[self.anchor]) * self.scales[:, None])

    def lengths(self, norms: Floats) -> Floats:
        """Turn norms at each row's scale into true distances."""
        return np.ldexp(norms, self.exponents + 1)

    def peaks(self) -> Floats:
        """Each row's largest magnitude."""
        peaks = np.zeros(self.vectors.n)
        for tile in self.vectors.tiles(all_rows=False):
            peaks[tile.rows] = np.maximum(peaks[tile.rows], abs(self._gather(tile)).max(axis=1))
        return peaks

    def gram(self, dtype: Any) -> Floats:
        """The rows' inner products, formed tile by tile in `dtype` and summed in float64."""

        def add(tile: Tile, total: Floats) -> None:
            block = self._gather(tile, dtype)
            total += block @ block.T

        return self._sum(add, (self.vectors.n, self.vectors.n), all_rows=True)

    def norms(self, offset: Floats | None = None) -> Floats:
        """Each row's distance from a position, by default the anchor, at the row's scale."""
        if self.matrix is not None:
            whole = np.zeros(self.vectors.d) if offset is None else offset
            return np.sqrt(_squares(self.matrix, self.closeness, whole))

        def add(tile: Tile, total: Floats) -> None:
            part = np.zeros(tile.stop - tile.start) if offset is None else offset[tile.columns]
            total[tile.rows] += self._measure(tile, part)

        return np.sqrt(self._sum(add, (self.vectors.n,)))

    def project(self, direction: Floats) -> Floats:
        """Each row's inner product with `direction`."""
        if self.matrix is not None:
            return self.matrix @ direction

        def add(tile: Tile, total: Floats) -> None:
            total[tile.rows] += self._gather(tile) @ direction[tile.columns]

        return self._sum(add, (self.vectors.n,))

    def combine(self, factors: Floats) -> Floats:
        """The sum of the rows, each times its factor."""
        if self.matrix is not None:
            return factors @ self.matrix

        def add(tile: Tile, total: Floats) -> None:
            total[tile.columns] += factors[tile.rows] @ self._gather(tile)

        return self._sum(add, (self.vectors.d,))

    def row(self, row: int) -> Floats:
        """The position of one point."""
        pair = np.array([self.anchor, row])
        alone = Frame(self.vectors.take(pair), 0, self.exponents[pair])
        return alone.combine(np.array([0, 1 / self.closeness[row]]))

    def pull(self, offset: Floats, weights: Floats, near: float) -> Pull:
        """What a step of Weiszfeld's needs. Rows with a norm up to `near` lie at the position."""
        norms = self.norms(offset)
        here = norms <= near
        factors = np.where(here, 0, weights / norms)
        stiffness = float(factors @ self.closeness)
        return Pull(norms, self.combine(factors), stiffness, float(weights[here].sum()))

    def form(self, factors: Floats) -> tuple[list[Array], Floats]:
        """The point at `combine(factors)` and the norms from it, in one pass."""
        point = self.vectors.blank()

        def add(tile: Tile, total: Floats) -> None:
            self._form(tile, factors, point, total)

        return point, np.sqrt(self._sum(add, (self.vectors.n,), all_rows=True))

    def point_at(self, offset: Floats) -> list[Array]:
        """The point at a position, in the result's dtypes."""
        point = self.vectors.blank()
        for tile in self.vectors.take(np.arange(1)).tiles():
            self._store(point, tile, offset[tile.columns])
        return point

    def _store(self, point: list[Array], tile: Tile, offset: Floats) -> None:
        values = self.vectors.read_row(self.anchor, tile)
        if self.unit < HUGE_UNIT:
            values += offset * 2.0 ** (self.unit + 1)
        else:  # in two halves, since the whole step may overflow
            half = offset * 2.0**self.unit
            values = values + half + half
        self.vectors.store(point, tile, values)

    def _gather(self, tile: Tile, dtype: Any = np.float64) -> Array:
        block = self.vectors.read(tile)
        block *= 0.5
        block -= 0.5 * self.vectors.read_row(self.anchor, tile)
        block *= self.scales[tile.rows, None]
        return block.astype(dtype, copy=False)

    def _measure(self, tile: Tile, offset: Floats) -> Floats:
        return _squares(self._gather(tile), self.closeness[tile.rows], offset)

    def _form(self, tile: Tile, factors: Floats, point: list[Array], squares: Floats) -> None:
        block = self._gather(tile)
        offset = factors @ block
        squares += _squares(block, self.closeness, offset)
        self._store(point, tile, offset)

    def _tile_size(self, all_rows: bool) -> int:
        return TILE

    def _sum(
        self, add: Callable[[Tile, Floats], None], shape: tuple[int, ...], all_rows: bool = False
    ) -> Floats:
        return self.vectors.sum_tiles(add, shape, all_rows=all_rows, size=self._tile_size(all_rows))


def _squares(rows: Floats, closeness: Floats, offset: Floats) -> Floats:
    gaps = rows - closeness[:, None] * offset
    return np.asarray(np.einsum("ij,ij->i", gaps, gaps))
