"""The two forms of a message of PDS, which holds a peer's estimate and the stage's reports."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.peers.packing import pack, packed_size, unpack


class Coding(Protocol):
    """For one peer, over one run."""

    reports: str  # their dtype
    most: float  # that a report can hold

    def write(self, estimate: Floats, reports: Array) -> Array:
        """This exchange's message."""

    def read(self, messages: Sequence[Array], estimate: Floats) -> tuple[Floats, list[Array]]:
        """The neighbours' estimates, as rows that may be overwritten, and their reports."""


class Exact:
    """Every number in float64."""

    reports, most = "<f8", 1e100

    def write(self, estimate: Floats, reports: Array) -> Array:
        return np.concatenate([reports.ravel(), estimate], dtype="<f8")

    def read(self, messages: Sequence[Array], estimate: Floats) -> tuple[Floats, list[Array]]:
        cut = len(messages[0]) - len(estimate) if messages else 0
        heard = np.array([m[cut:] for m in messages]).reshape(len(messages), len(estimate))
        return heard, [m[:cut].copy() for m in messages]


class Differences:
    """In a byte a number, how far the estimate lies from a copy that both ends keep.

    What rounding takes is sent with the next. Bytes suit a sketch, whose numbers are of one size.
    """

    reports, most = "<f4", 2.0**100

    def __init__(self, length: int, neighbours: int) -> None:
        self._told, self._heard = np.zeros(length), np.zeros((neighbours, length))

    def write(self, estimate: Floats, reports: Array) -> Array:
        message = pack(estimate - self._told, "i1")
        self._told += unpack(message, len(estimate), "i1")
        return np.concatenate([message, reports.ravel().view(np.uint8)]).view(np.int8)

    def read(self, messages: Sequence[Array], estimate: Floats) -> tuple[Floats, list[Array]]:
        cut = packed_size(len(estimate), "i1")
        for copy, message in zip(self._heard, messages, strict=True):
            copy += unpack(message[:cut], len(estimate), "i1")
        # Both ends of a link must see the same gap, or the multipliers would drift.
        return self._heard + (estimate - self._told), [m[cut:].view("<f4") for m in messages]
