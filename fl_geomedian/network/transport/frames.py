"""The framing of a protocol message and its vector as a sequence of gRPC messages.

The first gRPC message holds two lengths, the JSON, and the start of the vector. The rest of the
vector follows in chunks. An empty gRPC message between two frames is a heartbeat.
"""

import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.messages import BadMessage, encode

# A chunk has this many bytes: enough for one step of a tree sum, and few enough that a slow link
# still shows progress.
CHUNK = 5 << 16
# The first length is the JSON's. The second is the vector's plus one, or zero if there is none.
_LENGTHS = struct.Struct("<QQ")


def header_of(kind: str, content: Any, payload: Array | None) -> bytes:
    """Return a frame's header, padded so that the vector after it is aligned and needs no copy."""
    text = encode(kind, content)
    text += b" " * (-len(text) % 8)
    return _LENGTHS.pack(len(text), 0 if payload is None else len(payload) + 1) + text


def pieces(header: bytes, payload: Array | None) -> Iterator[bytes]:
    """Yield the gRPC messages of one frame."""
    data = memoryview(b"" if payload is None else payload.data)
    yield header + data[:CHUNK]
    for start in range(CHUNK, len(data), CHUNK):
        yield data[start : start + CHUNK].tobytes()


def split(first: bytes) -> tuple[bytes, int | None, memoryview]:
    """Split a frame's first message into its JSON, its vector's size, and its vector's start."""
    if len(first) < _LENGTHS.size:
        raise BadMessage("its message is malformed")
    length, size = _LENGTHS.unpack_from(first)
    end = _LENGTHS.size + length
    return first[_LENGTHS.size : end], size - 1 if size else None, memoryview(first)[end:]


def read_vector(
    size: int, start: memoryview, rest: Iterator[bytes], largest: int, moving: Callable[[], None]
) -> Array | None:
    """Read a vector of `size` bytes, and call `moving` for each chunk after the first.

    A vector longer than `largest` is consumed without being stored. The result is None in that
    case, and also if the stream ends early.
    """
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
