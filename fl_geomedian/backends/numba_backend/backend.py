"""The passes that have a compiled kernel. The others come from NumPy, which is nearly as fast."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.backends.frame import WeiszfeldSums
from fl_geomedian.backends.interface import FastPasses
from fl_geomedian.backends.numba_backend import integer_gram, kernels, row_kernels, sketch
from fl_geomedian.backends.numpy_backend import HUGE_UNIT, NumpyFrame, NumpyPasses
from fl_geomedian.backends.threads import summed
from fl_geomedian.checks.types import Array, Floats, Indices
from fl_geomedian.model.vectors import Tile

# A pass over whole rows has this many jobs. More could use more threads, but each job holds a
# vector.
_ROW_GROUPS = 8
# Kernels without strips get tiles of this many numbers, so that the anchor's part stays in the
# cache.
_NARROW_TILE = 1 << 19


class NumbaPasses(NumpyPasses):
    """The back end for large data on the host. It alone implements `FastPasses`."""

    def frame(self, anchor: int, exponents: Indices | None) -> NumpyFrame:
        return NumbaFrame(self, anchor, exponents)

    @property
    def fast(self) -> FastPasses:
        return self

    def sketch(self, entropy: bytes) -> Floats:
        return sketch.sketch(self.vectors, entropy)

    def count_sketch(self, entropy: bytes) -> Floats:
        return sketch.count_sketch(self.vectors, entropy)

    def difference_gram(self, parents: Indices) -> Floats:
        return integer_gram.difference_gram(self.vectors, parents)


class _Located(NamedTuple):
    arguments: tuple[Array, Array, Any, Floats]  # Every kernel for tiles starts with these.
    staged: object  # This keeps alive any copy that the addresses point into.


class NumbaFrame(NumpyFrame):
    """A frame with the same results, to rounding, and fewer trips through memory."""

    def _tile_size(self, all_rows: bool) -> int:
        return kernels.WIDE_TILE if all_rows else _NARROW_TILE

    def gram(self, coarse: bool) -> Floats:
        """Compute the Gram matrix in float64. `integer_gram` is the fast way for float32 rows."""
        n = self.vectors.n

        def add(tile: Tile, total: Floats) -> None:
            located, columns = self._locate(tile, by_address=True), tile.stop - tile.start
            kernels.gram(*located.arguments, columns, kernels.strip_for(n), total)

        padded = -(-n // 4) * 4
        lower = np.tril(self._sum(add, (padded, padded), all_rows=True)[:n, :n])
        return np.asarray(lower + np.tril(lower, -1).T)

    def combine(self, factors: Floats) -> Floats:
        def add(tile: Tile, total: Floats) -> None:
            located = self._locate(tile)
            kernels.combine(*located.arguments, factors[tile.rows], total[tile.columns])

        return self._sum(add, (self.vectors.d,))

    def weiszfeld_sums(self, offset: Floats, weights: Floats, near: float) -> WeiszfeldSums:
        if self._whole_rows is None:
            return super().weiszfeld_sums(offset, weights, near)
        like, rows, anchor, ends = self._whole_rows
        n, d, norms = self.vectors.n, self.vectors.d, np.empty(self.vectors.n)

        def work(group: int) -> Floats:
            part = slice(n * group // _ROW_GROUPS, n * (group + 1) // _ROW_GROUPS)
            total, addresses = np.zeros(d + 2), np.ascontiguousarray(rows[:, part])
            per_row = self.scales[part], self.closeness[part], weights[part]
            row_kernels.weiszfeld_sums(
                like, addresses, anchor, ends, *per_row, offset, near, norms[part], total
            )
            return total

        total = summed(work, _ROW_GROUPS, d + 2)
        return WeiszfeldSums(norms, total[:d], float(total[d]), float(total[d + 1]))

    @cached_property
    def _whole_rows(self) -> tuple[Array, Array, Floats, Array] | None:
        """The first arguments of the row kernel, or None if some row cannot be read in place."""
        layers, index = self.vectors.layers, self.vectors.index
        dtype = layers[0].working_dtype
        if not all(layer.in_place and layer.working_dtype == dtype for layer in layers):
            return None
        rows = np.stack([layer.addresses(index, 0, 0)[0] for layer in layers])
        anchor = 0.5 * self.vectors.take(np.array([self.anchor])).matrix()[0]
        return np.empty(0, dtype), rows, anchor, np.cumsum([0, *(layer.size for layer in layers)])

    def _locate(self, tile: Tile, *, by_address: bool = False) -> _Located:
        """Return a kernel's first arguments for a tile.

        The anchor is a halved copy in float64. With `by_address`, which needs a tile of all rows,
        it is the address of the original values.
        """
        layer = self.vectors.layers[tile.layer]
        rows, staged = layer.addresses(self.vectors.index[tile.rows], tile.start, tile.stop)
        anchor = rows[self.anchor] if by_address else 0.5 * self.vectors.read_row(self.anchor, tile)
        like = np.empty(0, layer.working_dtype)
        return _Located((like, rows, anchor, self.scales[tile.rows]), staged)

    def _measure(self, tile: Tile, offset: Floats) -> Floats:
        located = self._locate(tile)
        squares = np.zeros(len(located.arguments[1]))
        kernels.measure(*located.arguments, self.closeness[tile.rows], offset, squares)
        return squares

    def _form(self, tile: Tile, factors: Floats, point: list[Array], squares: Floats) -> None:
        if self.unit >= HUGE_UNIT:
            return super()._form(tile, factors, point, squares)
        target = point[tile.layer][tile.start : tile.stop]
        located = self._locate(tile, by_address=True)
        # numba has no float16, so such a result is formed in float64 first.
        values = target if target.itemsize >= 4 else np.empty(len(target))
        sizes = 2.0 ** (self.unit + 1), float(np.finfo(target.dtype).max)
        kernels.form(*located.arguments, factors, self.closeness, *sizes, values, squares)
        if values is not target:
            self.vectors.store(point, tile, values)
