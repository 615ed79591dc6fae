"""The frame's passes for large data, through compiled kernels that read the rows in place."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fl_geomedian.updates import kernels
from fl_geomedian.updates.frame import Frame
from fl_geomedian.updates.threads import in_order
from fl_geomedian.updates.types import Array, Floats
from fl_geomedian.updates.vectors import Tile

_ROW_GROUPS = 8


class _Located(NamedTuple):
    arguments: tuple[Array, Array, int, Floats]  # those that every tile kernel starts with
    staged: object  # memory that the addresses may point into


class CompiledFrame(Frame):
    """A frame with the same results, to rounding, and fewer trips through memory."""

    def combine(self, factors: Floats) -> Floats:
        def add(tile: Tile, total: Floats) -> None:
            located = self._locate(tile)
            kernels.combine(*located.arguments, factors[tile.rows], total[tile.columns])

        return self._sum(add, (self.vectors.d,))

    def pull(self, offset: Floats, weights: Floats) -> tuple[Floats, Floats]:
        if self._whole_rows is None:
            return super().pull(offset, weights)
        like, rows, ends = self._whole_rows
        norms = np.empty(self.vectors.n)

        def work(group: int) -> Floats:
            part = slice(*(len(rows) * cut // _ROW_GROUPS for cut in (group, group + 1)))
            total = np.zeros(len(offset))
            each = self.scales[part], self.closeness[part], weights[part]
            kernels.pull(
                like, rows[part], rows[self.anchor], ends, *each, offset, norms[part], total
            )
            return total

        total = np.zeros(len(offset))
        for part in in_order(work, range(_ROW_GROUPS)):
            total += part
        return norms, total

    @cached_property
    def _whole_rows(self) -> tuple[Array, Array, Array] | None:
        layers = self.vectors.layers
        dtype = layers[0].working_dtype
        if not all(layer.in_place and layer.working_dtype == dtype for layer in layers):
            return None
        rows = np.stack([layer.addresses(self.vectors.index, 0, 0)[0] for layer in layers], axis=1)
        return np.empty(0, dtype), rows, np.cumsum([0, *(layer.size for layer in layers)])

    def _locate(self, tile: Tile) -> _Located:
        layer, index = self.vectors.layers[tile.layer], self.vectors.index
        wanted = np.concatenate([index[tile.rows], index[self.anchor : self.anchor + 1]])
        addresses, staged = layer.addresses(wanted, tile.start, tile.stop)
        like = np.empty(0, layer.working_dtype)
        return _Located((like, addresses[:-1], int(addresses[-1]), self.scales[tile.rows]), staged)

    def _gather(self, tile: Tile, dtype: Any = np.float64) -> Array:
        located = self._locate(tile)
        block = np.empty((len(located.arguments[1]), tile.stop - tile.start), dtype)
        kernels.gather(*located.arguments, block)
        return block

    def _measure(self, tile: Tile, offset: Floats) -> Floats:
        located = self._locate(tile)
        squares = np.empty(len(located.arguments[1]))
        kernels.measure(*located.arguments, self.closeness[tile.rows], offset, squares)
        return squares

    def _combine_and_measure(self, tile: Tile, factors: Floats) -> tuple[Floats, Floats]:
        located = self._locate(tile)
        offset, squares = np.zeros(tile.stop - tile.start), np.empty(self.vectors.n)
        kernels.combine(*located.arguments, factors, offset)
        kernels.measure(*located.arguments, self.closeness, offset, squares)
        return offset, squares
