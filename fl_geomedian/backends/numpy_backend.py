"""The NumPy back end, which serves small data and any pass that another back end lacks."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fl_geomedian.backends.choice import choose, open_passes
from fl_geomedian.backends.frame import Frame
from fl_geomedian.backends.interface import Passes, Route
from fl_geomedian.backends.threads import sum_tiles
from fl_geomedian.checks.types import Array, Floats, Indices, Mask
from fl_geomedian.model.vectors import TILE, Tile, Vectors
from fl_geomedian.model.weights import coordinate_median

HUGE_UNIT = 900  # From this exponent on, a step from the anchor may overflow.


class NumpyPasses(Passes):
    """Passes over views of the caller's arrays."""

    def __init__(self, vectors: Vectors) -> None:
        self.vectors = vectors
        self.n, self.d, self.index = vectors.n, vectors.d, vectors.index
        self.squares_fit = vectors.single_precision

    def route(self, tol: float, *, embedding: bool = False) -> Route:
        return choose(self.vectors, tol, embedding=embedding).route

    def take(self, rows: Indices | Mask) -> Passes:
        return open_passes(self.vectors.take(rows))

    def over(self, matrix: Floats) -> Passes:
        return open_passes(Vectors.of(matrix))

    def sample(self, width: int = 128) -> Floats:
        return self.vectors.sample(width=width)

    def finite(self) -> Mask:
        return self.vectors.finite()

    def frame(self, anchor: int, exponents: Indices | None) -> "NumpyFrame":
        return NumpyFrame(self, anchor, exponents)

    def column_medians(self, weights: Floats) -> Any:
        """Return the weighted median of each column of a single layer, in the layer's dtype."""
        vectors, (layer,) = self.vectors, self.vectors.layers
        point = vectors.blank()
        for tile in vectors.tiles():
            if layer.dtype.kind == "f":
                vectors.store(point, tile, coordinate_median(vectors.read(tile), weights))
            else:  # Integers are not converted to floats, which would round large ones.
                block = layer.read(self.index, tile.start, tile.stop, layer.dtype)
                point[0][tile.columns] = coordinate_median(block, weights)
        return point[0]


class NumpyFrame(Frame):
    """A frame whose passes copy one tile at a time, in float64."""

    def __init__(self, data: NumpyPasses, anchor: int, exponents: Indices | None) -> None:
        super().__init__(data, anchor, exponents)
        self.vectors = data.vectors

    def rows(self) -> Floats:
        halves = 0.5 * self.vectors.matrix()
        return np.asarray((halves - halves[self.anchor]) * self.scales[:, None])

    def peaks(self) -> Floats:
        peaks = np.zeros(self.vectors.n)
        for tile in self.vectors.tiles(all_rows=False):
            peaks[tile.rows] = np.maximum(peaks[tile.rows], abs(self._gather(tile)).max(axis=1))
        return peaks

    def gram(self, coarse: bool) -> Floats:

        def add(tile: Tile, total: Floats) -> None:
            block: Array = self._gather(tile).astype(
                np.float32 if coarse else np.float64, copy=False
            )
            total += block @ block.T

        return self._sum(add, (self.vectors.n, self.vectors.n), all_rows=True)

    def norms(self, offset: Floats | None = None) -> Floats:
        if self.matrix is not None:
            whole = np.zeros(self.vectors.d) if offset is None else offset
            return np.sqrt(_squares(self.matrix, self.closeness, whole))

        def add(tile: Tile, total: Floats) -> None:
            part = np.zeros(tile.stop - tile.start) if offset is None else offset[tile.columns]
            total[tile.rows] += self._measure(tile, part)

        return np.sqrt(self._sum(add, (self.vectors.n,)))

    def project(self, direction: Floats) -> Floats:
        if self.matrix is not None:
            return self.matrix @ direction

        def add(tile: Tile, total: Floats) -> None:
            total[tile.rows] += self._gather(tile) @ direction[tile.columns]

        return sum_tiles(self.vectors, add, (self.vectors.n,), all_rows=False)

    def combine(self, factors: Floats) -> Floats:
        if self.matrix is not None:
            return factors @ self.matrix

        def add(tile: Tile, total: Floats) -> None:
            total[tile.columns] += factors[tile.rows] @ self._gather(tile)

        return self._sum(add, (self.vectors.d,))

    def row(self, row: int) -> Floats:
        pair = np.array([self.anchor, row])  # Two rows are not worth a compiled kernel.
        alone = NumpyPasses(self.vectors.take(pair)).frame(0, self.exponents[pair])
        return alone.combine(np.array([0, 1 / self.closeness[row]]))

    def form(self, factors: Floats) -> tuple[list[Array], Floats]:
        point = self.vectors.blank()

        def add(tile: Tile, total: Floats) -> None:
            self._form(tile, factors, point, total)

        return point, np.sqrt(self._sum(add, (self.vectors.n,), all_rows=True))

    def point_at(self, offset: Floats) -> list[Array]:
        point = self.vectors.blank()
        for tile in self.vectors.take(np.arange(1)).tiles():
            self._store(point, tile, offset[tile.columns])
        return point

    def _store(self, point: list[Array], tile: Tile, offset: Floats) -> None:
        """Write the anchor plus `offset` into a tile's columns of `point`."""
        values = self.vectors.read_row(self.anchor, tile)
        if self.unit < HUGE_UNIT:
            values += offset * 2.0 ** (self.unit + 1)
        else:  # The step is added in two halves, since the whole may overflow.
            half = offset * 2.0**self.unit
            values = values + half + half
        self.vectors.store(point, tile, values)

    def _gather(self, tile: Tile) -> Floats:
        """Copy a tile of the frame's rows."""
        block = self.vectors.read(tile)
        block *= 0.5
        block -= 0.5 * self.vectors.read_row(self.anchor, tile)
        block *= self.scales[tile.rows, None]
        return block

    def _measure(self, tile: Tile, offset: Floats) -> Floats:
        """Return a tile's part of the squared distances from `offset`."""
        return _squares(self._gather(tile), self.closeness[tile.rows], offset)

    def _form(self, tile: Tile, factors: Floats, point: list[Array], squares: Floats) -> None:
        """Form a tile's columns of `point`, and add their part of the distances to `squares`."""
        block = self._gather(tile)
        offset = factors @ block
        squares += _squares(block, self.closeness, offset)
        self._store(point, tile, offset)

    def _sum(
        self, add: Callable[[Tile, Floats], None], shape: tuple[int, ...], all_rows: bool = False
    ) -> Floats:
        return sum_tiles(
            self.vectors, add, shape, all_rows=all_rows, size=self._tile_size(all_rows)
        )

    def _tile_size(self, all_rows: bool) -> int:
        return TILE


def _squares(rows: Floats, closeness: Floats, offset: Floats) -> Floats:
    gaps = rows - closeness[:, None] * offset
    return np.asarray(np.einsum("ij,ij->i", gaps, gaps))
