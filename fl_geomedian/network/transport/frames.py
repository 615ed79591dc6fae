"""The framing of a protocol message and its vector as a sequence of gRPC messages.

The first gRPC message holds two lengths, the JSON, and the start of the vector. The rest of the
vector follows in chunks, unless it is a step short enough to travel whole. An empty gRPC message
between two frames is a heartbeat.
"""

import struct
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network.protocol.messages import STEP, BadMessage, encode
from fl_geomedian.peers.summed import LONGEST_STEP

# A chunk has this many bytes, which is few enough that a slow link still shows progress.
CHUNK = 5 << 16
# The first length is the JSON's. The second is the vector's plus one, or zero if there is none.
_LENGTHS = struct.Struct("<QQ")


def keep_buffers_mapped() -> None:
    """Stop glibc from returning each message's memory to the system, and faulting it in again.

    glibc keeps up to twice the size of the largest block that it has unmapped, so one untouched
    block is allocated and freed here. Other allocators are not affected.
    """
    np.empty(16 * LONGEST_STEP, np.uint8)


def header_of(kind: str, content: Any, payload: Array | None) -> bytes:
    """Return a frame's header, padded so that the vector after it is aligned and needs no copy."""
    text = encode(kind, content)
    text += b" " * (-len(text) % 8)
    return _LENGTHS.pack(len(text), 0 if payload is None else len(payload) + 1) + text


def travels_whole(kind: str, payload: Array) -> bool:
    """Return whether a vector goes into one gRPC message, which saves a copy and much overhead.

    A round needs dozens of steps, so a link that is fast enough for it shows progress with each.
    """
    return kind == STEP and len(payload) <= LONGEST_STEP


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
    if len(start) == size <= LONGEST_STEP:
        return np.frombuffer(start, np.uint8) if size <= largest else None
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
    return vector
