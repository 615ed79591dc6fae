"""One entry of a model, across all points, read in flat ranges of columns."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import BFLOAT16, all_finite, flat_range, widen
from fl_geomedian.checks.types import Array, Floats, Indices, Mask


class Layer:
    """The arrays that the points hold under one key: a list, or one array with a row each."""

    on_device = False

    def __init__(self, rows: Sequence[Array] | Array, dtype: np.dtype[Any]) -> None:
        self.size: int = rows[0].size
        self.dtype = dtype  # This is the dtype of the result.
        if isinstance(rows, np.ndarray) and (rows.ndim <= 2 or rows.flags.c_contiguous):
            self.rows: list[Array] | Array = rows.reshape(len(rows), self.size)
        else:
            self.rows = list(rows)

    def extended(self, row: Any) -> "Layer":
        """Return this layer with one more row. None stands for a row of zeros."""
        if row is None:
            row = np.zeros(self.size, self.working_dtype)
        return Layer([*self.rows, row], self.dtype)

    @cached_property
    def working_dtype(self) -> np.dtype[Any]:
        """The dtype that kernels read: float32 if it holds every row's values, else float64."""
        if isinstance(self.rows, np.ndarray):
            dtypes = {self.rows.dtype}
        else:
            dtypes = {row.dtype for row in self.rows}
        narrow = all(d == BFLOAT16 or np.can_cast(d, np.float32) for d in dtypes)
        return np.dtype(np.float32 if narrow else np.float64)

    def read(self, rows: Indices, start: int, stop: int, dtype: Any = np.float64) -> Array:
        """Copy a range of columns of some rows into a new matrix."""
        if isinstance(self.rows, np.ndarray):
            return widen(self.rows[rows, start:stop]).astype(dtype, copy=False)
        block = np.empty((len(rows), stop - start), dtype)
        for place, row in enumerate(rows.tolist()):
            block[place] = widen(flat_range(self.rows[row], start, stop))
        return block

    def finite(self, rows: Indices) -> Mask:
        """Mark the rows whose values are all finite."""
        return np.array([all_finite(self.rows[row]) for row in rows], bool)

    def read_row(self, row: int, start: int, stop: int) -> Floats:
        """Copy a range of one row."""
        return widen(flat_range(self.rows[row], start, stop)).astype(np.float64)

    def addresses(self, rows: Indices, start: int, stop: int) -> tuple[Array, Array | None]:
        """Give each row's address at column `start`, as values of `working_dtype`.

        Rows of another dtype, order or alignment are staged in a small block. That block is
        the second result, and the caller must hold on to it while the addresses are in use.
        """
        bases = self._bases[rows]
        addresses = bases + start * self.working_dtype.itemsize
        if bases.all():
            return addresses, None
        needs_copy = bases == 0
        staged = np.ascontiguousarray(self.read(rows[needs_copy], start, stop, self.working_dtype))
        addresses[needs_copy] = staged.ctypes.data + np.arange(len(staged)) * staged.strides[0]
        return addresses, staged

    @property
    def in_place(self) -> bool:
        """Whether compiled code can read every row where it lies."""
        return bool(self._bases.all())

    @cached_property
    def _bases(self) -> Array:
        """The address of each row, or zero for a row that cannot be read in place."""

        def base(row: Array) -> int:
            plain = row.dtype == self.working_dtype and row.flags.c_contiguous and row.flags.aligned
            return int(row.ctypes.data) if plain else 0

        if not isinstance(self.rows, np.ndarray):
            return np.array([base(row) for row in self.rows], np.int64)
        first = base(self.rows[0]) if self.rows.flags.aligned else 0
        stride = self.rows.strides[0] if first else 0
        return first + np.arange(len(self.rows), dtype=np.int64) * stride
