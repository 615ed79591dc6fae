"""Layers laid end to end as n vectors of d numbers, and the tiles in which they are read."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fl_geomedian.checks.types import Array, Floats, Indices, Mask
from fl_geomedian.model.layer import Layer

# A tile has this many numbers. More would not fit in a core's cache, and fewer would need more
# calls.
TILE = 1 << 17


class Tile(NamedTuple):
    """Some rows of a range of one layer's columns."""

    layer: int
    rows: slice
    start: int
    stop: int
    columns: slice  # This is the same range, counted along the whole vector.


class Vectors:
    """A view of some layers as n vectors of d numbers. Nothing is copied.

    Parameters
    ----------
    layers
        The layers, in the order in which they are joined.
    index
        The rows of the layers that belong to the view.

    Examples
    --------
    >>> vectors = Vectors.of(np.zeros((5, 3))).take(np.array([0, 4]))
    >>> vectors.n, vectors.d
    (2, 3)
    """

    def __init__(self, layers: Sequence[Layer], index: Indices) -> None:
        self.layers = list(layers)
        self.index = index
        self.n = len(index)
        self.d = sum(layer.size for layer in layers)

    @staticmethod
    def of(matrix: Array) -> "Vectors":
        """View the rows of a matrix."""
        return Vectors([Layer(matrix, matrix.dtype)], np.arange(len(matrix)))

    def take(self, rows: Indices | Mask) -> "Vectors":
        """Keep some of the rows."""
        return type(self)(self.layers, self.index[rows])

    @property
    def single_precision(self) -> bool:
        """Whether float32 holds every value."""
        return all(layer.working_dtype == np.float32 for layer in self.layers)

    @property
    def on_device(self) -> bool:
        """Whether every layer lives on an accelerator."""
        return bool(self.layers) and all(layer.on_device for layer in self.layers)

    def tiles(self, *, all_rows: bool = True, size: int = TILE) -> Iterator[Tile]:
        """Cover the vectors with tiles. Without `all_rows`, tiles of many rows are cut across."""
        width = max(size // max(self.n, 1), 256 if all_rows else 2048)
        offset = 0
        for number, layer in enumerate(self.layers):
            height = max(self.n if all_rows else size // max(min(width, layer.size), 1), 1)
            for start in range(0, layer.size, width):
                stop = min(start + width, layer.size)
                columns = slice(offset + start, offset + stop)
                for top in range(0, self.n, height):
                    yield Tile(number, slice(top, top + height), start, stop, columns)
            offset += layer.size

    def read(self, tile: Tile) -> Floats:
        """Copy a tile."""
        return self.layers[tile.layer].read(self.index[tile.rows], tile.start, tile.stop)

    def read_row(self, row: int, tile: Tile) -> Floats:
        """Copy one row under a tile's columns."""
        return self.layers[tile.layer].read_row(self.index[row], tile.start, tile.stop)

    def matrix(self) -> Floats:
        """Copy all values into one matrix. This is meant for small problems only."""
        blocks = [layer.read(self.index, 0, layer.size) for layer in self.layers]
        return np.concatenate([np.empty((self.n, 0)), *blocks], axis=1)

    def sample(self, runs: int = 4, width: int = 128) -> Floats:
        """Copy a few evenly spaced runs of columns."""
        if self.on_device:  # No more than n × n numbers may be copied to the host.
            runs, width = min(runs, self.n), min(width, max(self.n // runs, 1))
        if self.d <= runs * width:
            return self.matrix()
        ends = np.cumsum([layer.size for layer in self.layers])
        blocks = []
        for run in range(runs):
            column = (2 * run + 1) * self.d // (2 * runs)
            number = int(np.searchsorted(ends, column, side="right"))
            layer = self.layers[number]
            start = column - int(ends[number]) + layer.size
            blocks.append(layer.read(self.index, start, min(start + width, layer.size)))
        return np.concatenate(blocks, axis=1)

    def finite(self) -> Mask:
        """Mark the rows whose values are all finite."""
        finite = np.ones(self.n, bool)
        for layer in self.layers:
            # Short rows are checked many at a time.
            if isinstance(layer.rows, np.ndarray) and layer.size < 4096:
                short = Vectors([layer], self.index)
                for tile in short.tiles(all_rows=False):
                    finite[tile.rows] &= np.isfinite(short.read(tile)).all(axis=1)
            else:
                finite &= layer.finite(self.index)
        return finite

    def blank(self) -> list[Array]:
        """Allocate one point: a flat array for each layer, in the result's dtype."""
        return [np.empty(layer.size, layer.dtype) for layer in self.layers]

    def store(self, point: list[Array], tile: Tile, values: Floats) -> None:
        """Round `values` into a tile's columns of a point made by `blank`."""
        target = point[tile.layer][tile.start : tile.stop]
        largest = float(np.finfo(target.dtype).max)
        np.clip(values, -largest, largest, out=target, casting="same_kind")


def left_out(n: int, rows: Indices) -> tuple[int, ...]:
    """Return the indices below n that are not among `rows`."""
    absent = np.ones(n, bool)
    absent[rows] = False
    return tuple(np.flatnonzero(absent).tolist())
