"""View untrusted `.npy` bytes as an array, without copying or allocating from their header."""

import io
import math
import re
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array

_LONGEST_HEADER = 4096
_LENGTH_BYTES = {b"\x01\x00": 2, b"\x02\x00": 4, b"\x03\x00": 4}  # by the format's version
_MOST_AXES = 64  # NumPy's limit
_WIDEST_EMPTY = 1 << 32  # the other axes of an empty array, multiplied: no bytes vouch for them

# A header is a dict of three entries, in any order, whose values are a word in quotes, a truth
# value and a tuple of decimal numbers. NumPy's own reader evaluates any Python literal.
_WORD = rb"""(?:"[\w<>|=\[\]]*"|'[\w<>|=\[\]]*')"""
_LENGTH = rb"(?:0|[1-9][0-9]{0,18})"
_SHAPE = rb"\( *(?:(?:%b *, *)+(?:%b *)?)?\)" % (_LENGTH, _LENGTH)
_ENTRY = rb" *(%b) *: *(%b|True|False|%b) *" % (_WORD, _WORD, _SHAPE)
_HEADER = re.compile(rb"\{%b,%b,%b(?:, *)?\} *\n?" % (_ENTRY, _ENTRY, _ENTRY))
_DTYPE = re.compile(rb"[<>|][biu]1|[<>](?:[iuf][248]|c8|c16)")


class BadArray(ValueError):
    """The bytes are not an array of the kind expected. The message is safe to log."""


def view(data: bytes) -> Array:
    """A read-only view of the booleans, integers, floats or complex numbers that `data` holds.

    Booleans are copied if some are stored as neither 0 nor 1, so that all that are true are equal.
    """
    if not isinstance(data, bytes) or data[:6] != npy_format.MAGIC_PREFIX:
        raise BadArray("is not .npy data")
    if data[6:8] not in _LENGTH_BYTES:
        raise BadArray("has a corrupt .npy header")
    first = 8 + _LENGTH_BYTES[data[6:8]]
    start = first + int.from_bytes(data[8:first], "little")
    if start > _LONGEST_HEADER:
        raise BadArray("has an oversize .npy header")
    shape, order, dtype, size = _read_header(data[first:start])
    if len(data) - start != size:
        raise BadArray(f"holds {max(len(data) - start, 0)} bytes, which its header does not match")
    if dtype.kind == "b" and (stored := np.frombuffer(data, np.uint8)[start:]).max(initial=0) > 1:
        data, start = (stored != 0).tobytes(), 0
    return np.ndarray(shape, dtype, data, start, order=order)


@lru_cache(maxsize=1024)  # clients send the same few headers
def _read_header(header: bytes) -> tuple[tuple[int, ...], Any, np.dtype[Any], int]:
    match = _HEADER.fullmatch(header)
    parts = match.groups() if match else ()
    entries = {key[1:-1]: value for key, value in zip(parts[::2], parts[1::2], strict=True)}
    descr, lengths = entries.get(b"descr", b""), entries.get(b"shape", b"")
    order = {b"True": "F", b"False": "C"}.get(entries.get(b"fortran_order", b""))
    if not (descr.startswith((b"'", b'"')) and lengths.startswith(b"(") and order):
        raise BadArray("has a corrupt .npy header")
    name = descr[1:-1].decode()
    if not _DTYPE.fullmatch(descr[1:-1]):
        raise BadArray(f"has dtype {quoted(name)}, not real or complex numbers of up to 64 bits")
    dtype, shape = np.dtype(name), tuple(map(int, re.findall(rb"[0-9]+", lengths)))
    if len(shape) > _MOST_AXES or (0 in shape and math.prod(filter(None, shape)) > _WIDEST_EMPTY):
        raise BadArray("has an impossible shape")
    return shape, order, dtype, math.prod(shape) * dtype.itemsize


def to_bytes(array: Array) -> bytes:
    """The `.npy` bytes of an array, at the cost of one copy."""
    array = np.asarray(array, order="C")
    header = io.BytesIO()
    npy_format.write_array_header_1_0(header, npy_format.header_data_from_array_1_0(array))
    return b"".join([header.getvalue(), array.reshape(-1).view(np.uint8).data])
