"""A message and its vector as gRPC messages.

The first holds two lengths, the JSON, and the start of the vector. The rest of the vector follows
in chunks. An empty gRPC message between two frames means "still here".
"""

import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.messages import BadMessage, encode

CHUNK = 5 << 16  # bytes. A step of a sum fits in one, and a slow link still shows that it moves
_LENGTHS = struct.Struct("<QQ")  # of the JSON, and one more than the vector's or else zero


def header_of(kind: str, content: Any, payload: Array | None) -> bytes:
    """It is padded, so that the vector behind it can be used where it lies."""
    text = encode(kind, content)
    text += b" " * (-len(text) % 8)
    return _LENGTHS.pack(len(text), 0 if payload is None else len(payload) + 1) + text


def pieces(header: bytes, payload: Array | None) -> Iterator[bytes]:
    """The gRPC messages of one frame."""
    data = memoryview(b"" if payload is None else payload.data)
    yield header + data[:CHUNK]
    for start in range(CHUNK, len(data), CHUNK):
        yield data[start : start + CHUNK].tobytes()


def split(first: bytes) -> tuple[bytes, int | None, memoryview]:
    """A frame's JSON, the size of its vector, and the part of that which is here."""
    if len(first) < _LENGTHS.size:
        raise BadMessage("its message is malformed")
    length, size = _LENGTHS.unpack_from(first)
    end = _LENGTHS.size + length
    return first[_LENGTHS.size : end], size - 1 if size else None, memoryview(first)[end:]


def read_vector(
    size: int, start: memoryview, rest: Iterator[bytes], largest: int, moving: Callable[[], None]
) -> Array | None:
    """Bytes beyond `largest` are read past, and never stored. None if so, or if the stream ends."""
    vector = np.empty(size, np.uint8) if CHUNK < size <= largest else None
    chunk: memoryview | bytes | None = start
    for offset in range(0, max(size, 1), CHUNK):
        if offset:
            moving()
            chunk = next(rest, None)
        if chunk is None:
            return None
        if len(chunk) != min(CHUNK, size - offset):
            raise BadMessage("its vector has the wrong size")
        if vector is not None:
            vector[offset : offset + len(chunk)] = np.frombuffer(chunk, np.uint8)
    return np.frombuffer(start, np.uint8) if size <= min(CHUNK, largest) else vector
