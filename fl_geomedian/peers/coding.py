"""The two encodings of a PDS message, which holds a peer's estimate and the stage's reports."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.peers.packing import pack, packed_size, unpack

# A missing or invalid report is replaced by this value, which means far from convergence.
UNKNOWN = 1e100


class Coding(Protocol):
    """The encoder and decoder of one peer's messages during one run."""

    def rounded(self, report: Floats) -> Floats:
        """Return a report as the other peers will decode it, so that all decide alike."""

    def write(self, estimate: Floats, reports: Array) -> Array:
        """Encode the message for this exchange."""

    def read(self, messages: Sequence[Array], estimate: Floats) -> tuple[Floats, list[Array]]:
        """Decode the neighbours' estimates, as rows that may be overwritten, and their reports."""


class Exact:
    """The `Coding` that sends every number in float64."""

    def rounded(self, report: Floats) -> Floats:
        return report.clip(max=UNKNOWN)

    def write(self, estimate: Floats, reports: Array) -> Array:
        return np.concatenate([reports.ravel(), estimate], dtype="<f8")

    def read(self, messages: Sequence[Array], estimate: Floats) -> tuple[Floats, list[Array]]:
        split = len(messages[0]) - len(estimate) if messages else 0
        estimates = np.array([message[split:] for message in messages]).reshape(
            len(messages), len(estimate)
        )
        return estimates, [message[:split].copy() for message in messages]


class Differences:
    """The `Coding` that sends the change of the estimate, quantised to one byte per number.

    Both ends of a link keep a copy of the estimate, and the quantisation error is carried into the
    next message. One byte is enough for a sketch, whose numbers have similar magnitudes. Reports
    only steer the run, so they are sent as bfloat16.
    """

    def __init__(self, length: int, neighbours: int) -> None:
        self._sent_copy = np.zeros(length)
        self._received_copies = np.zeros((neighbours, length))

    def rounded(self, report: Floats) -> Floats:
        return _widened(_halved(report.clip(max=1e38)))

    def write(self, estimate: Floats, reports: Array) -> Array:
        message = pack(estimate - self._sent_copy, "i1")
        self._sent_copy += unpack(message, len(estimate), "i1")
        return np.concatenate([message, _halved(reports.ravel()).view(np.uint8)]).view(np.int8)

    def read(self, messages: Sequence[Array], estimate: Floats) -> tuple[Floats, list[Array]]:
        split = packed_size(len(estimate), "i1")
        for copy, message in zip(self._received_copies, messages, strict=True):
            copy += unpack(message[:split], len(estimate), "i1")
        # Both ends of a link must compute the same gap, or the multipliers would drift.
        return self._received_copies + (estimate - self._sent_copy), [
            _widened(message[split:]) for message in messages
        ]


def _halved(values: Array) -> Array:
    """Truncate values to the bits of bfloat16."""
    return np.asarray(values.astype("<f4").view("<u4") >> 16, "<u2")


def _widened(halves: Array) -> Floats:
    """Convert the bits of bfloat16 to float64."""
    return np.asarray((halves.view("<u2").astype(np.uint32) << 16).view(np.float32), np.float64)
