"""What neighbours say to each other: a JSON header, then any vector in chunks of raw bytes.

Each of these is one gRPC message. An empty message means "still here".
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

PROTOCOL = 1
CHUNK = 1 << 20
LONGEST_BODY = 16_384
PASSED = -1  # the tick of a frame that says "that round is over", with proof


class BadMessage(Exception):
    """Why a neighbour's message is refused. The message is safe to log."""


class Mismatch(BadMessage):
    """The neighbour runs on other terms, most likely by mistake."""


class Note(NamedTuple):
    """A statement by its first signer, and the signatures of those who passed it on."""

    topic: str
    tick: int  # of the frame in which it was first sent
    body: str
    chain: tuple[tuple[int, str], ...]  # signer, and signature in hexadecimal

    @property
    def origin(self) -> int:
        """Who made the statement."""
        return self.chain[0][0]


@dataclass(frozen=True)
class Frame:
    """All that a peer tells a neighbour in one tick."""

    round: int
    tick: int
    terms: str  # a digest of the settings and shapes, which must be the same everywhere
    notes: tuple[Note, ...] = ()
    size: int = 0  # bytes of vector that follow


@dataclass(frozen=True)
class Limits:
    """The most that an honest peer of a network can need to send in a header."""

    peers: int
    edges: int

    @property
    def notes(self) -> int:
        """Two versions of two notes from each peer, and of a cut at each end of each edge."""
        return 4 * self.peers + 4 * self.edges

    @property
    def message(self) -> int:
        """In bytes."""
        return CHUNK + 4 * self.peers * LONGEST_BODY + self.notes * (160 * self.peers + 200)


def encode(frame: Frame) -> bytes:
    """The header of a frame."""
    fields = [PROTOCOL, frame.round, frame.tick, frame.terms, frame.size, frame.notes]
    return json.dumps(fields, separators=(",", ":")).encode()


def chunks(payload: memoryview) -> Iterator[bytes]:
    """The messages that carry a vector."""
    return (bytes(payload[start : start + CHUNK]) for start in range(0, len(payload), CHUNK))


def decode(data: bytes, limits: Limits) -> Frame:
    """Read a header from anyone. Raises `BadMessage` and nothing else."""
    if len(data) > limits.message:
        raise BadMessage("its message is too large")
    try:
        protocol, number, tick, terms, size, notes = _list(json.loads(data), 6)
        if protocol != PROTOCOL:
            raise BadMessage("it speaks another version of the protocol")
        notes = tuple(_note(note, limits) for note in _list(notes, limits.notes))
        return Frame(_whole(number), _whole(tick, PASSED), _text(terms, 64), notes, _whole(size))
    except (ValueError, RecursionError) as error:
        raise BadMessage("its message is malformed") from error


def _note(value: Any, limits: Limits) -> Note:
    topic, tick, body, chain = _list(value, 4)
    links = []
    for link in _list(chain, limits.peers):
        signer, signature = _list(link, 2)
        links.append((_whole(signer, 0, limits.peers), bytes.fromhex(_text(signature, 144)).hex()))
    if not links or len(dict(links)) < len(links):
        raise ValueError
    return Note(_text(topic, 32), _whole(tick), _text(body, LONGEST_BODY), tuple(links))


def _list(value: Any, longest: int) -> list[Any]:
    if type(value) is not list or len(value) > longest:
        raise ValueError
    return value


def _whole(value: Any, least: int = 0, below: int = 2**53) -> int:
    if type(value) is not int or not least <= value < below:
        raise ValueError
    return value


def _text(value: Any, longest: int) -> str:
    if type(value) is not str or len(value) > longest or re.search(r"[^\w .:+-]", value, re.ASCII):
        raise ValueError
    return value
