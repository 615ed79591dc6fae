"""Bring arrays to one dtype and memory order, at a cost that their sender cannot raise by much."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Protocol

import numpy as np

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.files.npy import BadArray

_BLOCK = 1 << 15  # This many numbers are converted at a time, within the cache.


@np.errstate(all="ignore")
def converted(array: Array, dtype: np.dtype[Any]) -> Array:
    """Return a copy in C order and in `dtype`. The caller must check for values out of range."""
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
            # Each block is read in memory order, and transposed while it is in the cache.
            block = np.moveaxis(array[part], 0, -1).copy()
            result[part] = np.moveaxis(_unpacked(block), -1, 0)
    return result


def in_common_order(
    models: Sequence[Mapping[str, Array]],
) -> tuple[list[dict[str, Array]], set[str]]:
    """Bring every array into C order, with as few copies as possible.

    Where most models hold an array in Fortran order, all are transposed, which copies nothing. Only
    arrays in another order than the majority's are copied.

    Parameters
    ----------
    models
        Models with the same keys and shapes.

    Returns
    -------
    The models in C order, and the keys that were transposed. `transposed` undoes that on a result.

    Examples
    --------
    >>> models, keys = in_common_order([{"w": np.zeros((2, 3), order="F")}])
    >>> models[0]["w"].shape, keys
    ((3, 2), {'w'})
    """
    flipped = {key for key in models[0] if 2 * sum(_fortran(m[key]) for m in models) > len(models)}
    ordered = [transposed(model, flipped) for model in models]
    for model in ordered:
        for key, array in model.items():
            if not array.flags.c_contiguous:
                model[key] = converted(array, array.dtype)
    return ordered, flipped


def transposed(model: Mapping[str, Array], keys: set[str]) -> dict[str, Array]:
    """Return views of a model's arrays, with the axes reversed under some keys."""
    return {key: array.T if key in keys else array for key, array in model.items()}


def _fortran(array: Array) -> bool:
    return array.flags.f_contiguous and not array.flags.c_contiguous


def _unpacked(values: Array) -> Array:
    """Widen float16 by a lookup table, since NumPy's cast is ten times slower on subnormals."""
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
    """Convert an array to the dtype of another, whose shape it must have.

    Parameters
    ----------
    array
        The array to convert. Floats and complex numbers are rounded, to infinity if need be. Other
        values must fit exactly.
    like
        Anything with the expected `shape` and `dtype`.

    Returns
    -------
    The array itself if its dtype matches, or else a copy. `BadArray` is raised if it does not fit.

    Examples
    --------
    >>> conform(np.array([1.0, 2.0]), np.zeros(2, np.int8))
    array([1, 2], dtype=int8)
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


@np.errstate(all="ignore")  # Comparing a signalling NaN would raise a warning.
def _same_values(whole: Array, array: Array) -> bool:
    # Some CPUs cast 2.0**63 to the largest int64, which as a float equals it again.
    checked = array.dtype.kind == "f" and whole.dtype.kind != "b"
    if checked and float(array.max(initial=0)) > np.iinfo(whole.dtype).max:
        return False
    return np.array_equal(whole, array)
