"""The two forms of a message of PDS, which holds a peer's estimate and the stage's reports."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.peers.packing import pack, packed_size, unpack

UNKNOWN = 1e100  # a report that is missing or makes no sense counts as far from done


class Coding(Protocol):
    """For one peer, over one run."""

    def rounded(self, report: Floats) -> Floats:
        """A report as the others will read it, so that all decide alike."""

    def write(self, estimate: Floats, reports: Array) -> Array:
        """This exchange's message."""

    def read(self, messages: Sequence[Array], estimate: Floats) -> tuple[Floats, list[Array]]:
        """The neighbours' estimates, as rows that may be overwritten, and their reports."""


class Exact:
    """Every number in float64."""

    def rounded(self, report: Floats) -> Floats:
        return report.clip(max=UNKNOWN)

    def write(self, estimate: Floats, reports: Array) -> Array:
        return np.concatenate([reports.ravel(), estimate], dtype="<f8")

    def read(self, messages: Sequence[Array], estimate: Floats) -> tuple[Floats, list[Array]]:
        cut = len(messages[0]) - len(estimate) if messages else 0
        heard = np.array([m[cut:] for m in messages]).reshape(len(messages), len(estimate))
        return heard, [m[:cut].copy() for m in messages]


class Differences:
    """In a byte a number, how far the estimate lies from a copy that both ends keep.

    What rounding takes is sent with the next. Bytes suit a sketch, whose numbers are of one size.
    Reports only steer the run, and go as bfloat16.
    """

    def __init__(self, length: int, neighbours: int) -> None:
        self._told, self._heard = np.zeros(length), np.zeros((neighbours, length))

    def rounded(self, report: Floats) -> Floats:
        return _widened(_halved(report.clip(max=1e38)))

    def write(self, estimate: Floats, reports: Array) -> Array:
        message = pack(estimate - self._told, "i1")
        self._told += unpack(message, len(estimate), "i1")
        return np.concatenate([message, _halved(reports.ravel()).view(np.uint8)]).view(np.int8)

    def read(self, messages: Sequence[Array], estimate: Floats) -> tuple[Floats, list[Array]]:
        cut = packed_size(len(estimate), "i1")
        for copy, message in zip(self._heard, messages, strict=True):
            copy += unpack(message[:cut], len(estimate), "i1")
        # Both ends of a link must see the same gap, or the multipliers would drift.
        return self._heard + (estimate - self._told), [_widened(m[cut:]) for m in messages]


def _halved(values: Array) -> Array:
    return np.asarray(values.astype("<f4").view("<u4") >> 16, "<u2")


def _widened(halves: Array) -> Floats:
    return np.asarray((halves.view("<u2").astype(np.uint32) << 16).view(np.float32), np.float64)
