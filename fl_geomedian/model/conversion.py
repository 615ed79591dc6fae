"""Bring arrays to one dtype and memory order, at a cost that their sender cannot raise by much."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Protocol

import numpy as np

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.files.npy import BadArray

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


class Outline(Protocol):
    """An array, or just its shape and dtype."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...


def conform(array: Array, like: Outline) -> Array:
    """Return `array` in the dtype of `like`, whose shape it must have.

    Floats and complex numbers are rounded, to infinity if need be. Other values must fit exactly.
    """
    if array.shape != like.shape:
        raise BadArray(f"has shape {quoted(array.shape)}, not {like.shape}")
    if array.dtype == like.dtype:
        return array
    if array.dtype.kind == "c" and like.dtype.kind != "c":
        raise BadArray(f"has dtype {array.dtype}, not real numbers")
    cast = converted(array, like.dtype)
    if like.dtype.kind not in "fc" and not _same_values(cast, array):
        raise BadArray(f"holds {array.dtype} values that {like.dtype} cannot")
    return cast


@np.errstate(all="ignore")  # for signalling NaNs
def _same_values(whole: Array, array: Array) -> bool:
    # Some CPUs cast 2.0**63 to the largest int64, which as a float equals it again.
    checked = array.dtype.kind == "f" and whole.dtype.kind != "b"
    if checked and float(array.max(initial=0)) > np.iinfo(whole.dtype).max:
        return False
    return np.array_equal(whole, array)
