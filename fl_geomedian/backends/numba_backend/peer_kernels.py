"""The loops of the peers' sums and sketches, for contiguous blocks of float32.

The sums use no fast-math flag, so they give the same bits as the NumPy code in `peers/packing.py`.
"""

import numpy as np

from fl_geomedian.backends.numba_backend.cosine_sketch import sketch
from fl_geomedian.backends.numba_backend.jit import compiled
from fl_geomedian.checks.types import Array

__all__ = ["add_scaled", "compile_all", "peak_and_squares", "quantise", "sketch"]

_LARGEST = np.float32(np.iinfo(np.int16).max)
_TINY = np.finfo(np.float32).tiny
_RUN = 4096  # Squares are summed in float32 over this many numbers, and in float64 beyond that.


def compile_all(length: int) -> None:
    """Compile or load every kernel, by calling it on a block of `length` zeros."""
    block = np.zeros(length, np.float32)
    scales = np.zeros(1)
    integers = np.zeros((1, length), np.int16)
    peak_and_squares(block)
    sketch(block, bytes(length // 4))
    quantise(block.reshape(1, -1), scales, integers, np.empty((1, length), np.float32))
    add_scaled(block.reshape(1, -1), scales, integers)


@compiled()
def _peak(values: Array) -> np.float32:
    """Return the largest absolute value, or NaN. Without signs, floats sort as their bits do."""
    bits = values.view(np.int32)
    largest = np.int32(0)
    for j in range(len(bits)):
        largest = max(largest, np.int32(bits[j] & 0x7FFFFFFF))
    return np.int32(largest).view(np.float32)


@compiled("reassoc", "contract")
def peak_and_squares(block: Array) -> tuple[float, float]:
    """Return the largest absolute value, and the sum of squares, which may overflow."""
    squares = 0.0
    for start in range(0, len(block), _RUN):
        run = block[start : start + _RUN]
        partial = np.float32(0)
        for j in range(len(run)):
            partial += run[j] * run[j]
        squares += float(partial)
    return float(_peak(block)), squares


@compiled()
def quantise(groups: Array, scales: Array, integers: Array, lost: Array) -> None:
    """Write each row's scale, its values as int16 in that scale, and their rounding errors."""
    for i in range(len(groups)):
        values, row, errors = groups[i], integers[i], lost[i]
        scale = np.maximum(_peak(values) / _LARGEST, _TINY)
        scales[i] = scale
        if not np.isfinite(scale):  # Converting NaN to an integer would be undefined.
            row[:] = 0
            errors[:] = np.nan
            continue
        for j in range(len(values)):
            rounded = np.rint(values[j] / scale)
            row[j] = np.int32(rounded)
            errors[j] = values[j] - rounded * scale


def add_scaled(groups: Array, scales: Array, integers: Array) -> None:
    """Add each row of int16, times its scale, to that row of `groups`."""
    # Received bytes may be read-only. Making all of them so avoids a second compilation.
    scales, integers = scales.view(), integers.view()
    scales.flags.writeable = integers.flags.writeable = False
    _add_scaled(groups, scales, integers)


@compiled()
def _add_scaled(groups: Array, scales: Array, integers: Array) -> None:
    for i in range(len(groups)):
        values, row, scale = groups[i], integers[i], np.float32(scales[i])
        for j in range(len(values)):
            values[j] += np.float32(row[j]) * scale
