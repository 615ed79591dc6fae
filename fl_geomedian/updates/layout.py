"""Bring arrays to one dtype and memory order, at a cost that their sender cannot raise by much."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from fl_geomedian.updates.types import Array

_BLOCK = 1 << 15  # numbers that are converted within cache


@np.errstate(all="ignore")
def converted(array: Array, dtype: np.dtype[Any]) -> Array:
    """A copy in C order and in `dtype`. Values out of its range are the caller's to check."""
    if array.size < _BLOCK:
        return array.astype(dtype, order="C")
    result = np.empty(array.shape, dtype)
    if not _fortran(array):
        source, target = array.reshape(-1), result.reshape(-1)
        for start in range(0, array.size, _BLOCK):
            target[start : start + _BLOCK] = _unpacked(source[start : start + _BLOCK])
        return result
    height = min(len(array), 112)
    width = max(_BLOCK // (height * array[0, 0].size), 1)
    for top in range(0, len(array), height):
        for left in range(0, array.shape[1], width):
            part = slice(top, top + height), slice(left, left + width)
            block = np.moveaxis(array[part], 0, -1).copy()  # read along the memory, then turned
            result[part] = np.moveaxis(_unpacked(block), -1, 0)
    return result


def in_common_order(
    models: Sequence[Mapping[str, Array]],
) -> tuple[list[dict[str, Array]], set[str]]:
    """The models with every array in C order, and the keys whose arrays were transposed for that.

    Only arrays that lie otherwise than most under their key are copied.
    """
    flipped = {key for key in models[0] if 2 * sum(_fortran(m[key]) for m in models) > len(models)}
    return [
        {
            key: array if array.flags.c_contiguous else converted(array, array.dtype)
            for key, array in transposed(model, flipped).items()
        }
        for model in models
    ], flipped


def transposed(model: Mapping[str, Array], keys: set[str]) -> dict[str, Array]:
    """Views of a model, with the axes reversed under some keys."""
    return {key: array.T if key in keys else array for key, array in model.items()}


def _fortran(array: Array) -> bool:
    return array.flags.f_contiguous and not array.flags.c_contiguous


def _unpacked(values: Array) -> Array:
    """float16 as float32, by a table: NumPy takes ten times as long over very small values."""
    if values.dtype.kind == "f" and values.itemsize == 2:
        return _halves(values.dtype).take(values.view(np.uint16), mode="wrap")
    return values


@cache
def _halves(dtype: np.dtype[Any]) -> Array:
    return np.arange(1 << 16, dtype=np.uint16).view(dtype).astype(np.float32)
