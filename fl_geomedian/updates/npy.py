"""View untrusted `.npy` bytes as an array, without copying or allocating from their header."""

import io
import math
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from fl_geomedian.updates.layout import converted
from fl_geomedian.updates.types import Array

_LONGEST_HEADER = 4096


class BadArray(ValueError):
    """The bytes are not an array of the kind expected. The message is safe to log."""


def quoted(text: object, limit: int = 80) -> str:
    """Someone else's text as one short line of printable characters, in quotes."""
    text = str(text)
    return ascii(text[:limit] + "..." * (len(text) > limit))


def view(data: bytes) -> Array:
    """A read-only view of the array that `data` holds."""
    if not isinstance(data, bytes) or data[:6] != npy_format.MAGIC_PREFIX:
        raise BadArray("is not .npy data")
    length_bytes = 2 if data[6:7] == b"\x01" else 4
    start = 8 + length_bytes + int.from_bytes(data[8 : 8 + length_bytes], "little")
    if start > _LONGEST_HEADER:
        raise BadArray("has an oversize .npy header")
    shape, order, dtype, size = _read_header(data[:start])
    if len(data) - start != size:
        raise BadArray(f"holds {max(len(data) - start, 0)} bytes, which its header does not match")
    try:
        return np.ndarray(shape, dtype, data, start, order=order)
    except ValueError as error:  # an empty array with absurd dimensions
        raise BadArray("has an impossible shape") from error


@lru_cache(maxsize=1024)  # clients send the same few headers, and parsing one is slow
def _read_header(header: bytes) -> tuple[tuple[int, ...], Any, np.dtype[Any], int]:
    stream = io.BytesIO(header)
    readers = {(1, 0): npy_format.read_array_header_1_0, (2, 0): npy_format.read_array_header_2_0}
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, fortran_order, dtype = readers[npy_format.read_magic(stream)](stream)
    except Exception as error:  # the header is a Python literal, which can fail in any way
        raise BadArray("has a corrupt .npy header") from error
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise BadArray(f"has dtype {quoted(dtype)}, not real numbers of up to 64 bits")
    if any(type(length) is not int or not 0 <= length < 2**62 for length in shape):
        raise BadArray("has an impossible shape")
    return shape, "F" if fortran_order else "C", dtype, math.prod(shape) * dtype.itemsize


def to_bytes(array: Array) -> bytes:
    """The `.npy` bytes of an array, at the cost of one copy."""
    array = np.asarray(array, order="C")
    header = io.BytesIO()
    npy_format.write_array_header_1_0(header, npy_format.header_data_from_array_1_0(array))
    return b"".join([header.getvalue(), array.reshape(-1).view(np.uint8).data])


def conform(array: Array, like: Array) -> Array:
    """Return `array` in the dtype of `like`, whose shape it must have."""
    if array.shape != like.shape:
        raise BadArray(f"has shape {quoted(array.shape)}, not {like.shape}")
    if array.dtype == like.dtype:
        return array
    cast = converted(array, like.dtype)
    if like.dtype.kind != "f" and not np.array_equal(cast, array):
        raise BadArray(f"holds {array.dtype} values that {like.dtype} cannot")
    return cast
