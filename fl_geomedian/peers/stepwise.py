"""One peer's part in PDS, as a generator that yields whenever it waits for a neighbour."""

from collections.abc import Generator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.peers.coding import UNKNOWN, Coding
from fl_geomedian.peers.control import REPORT, Control
from fl_geomedian.peers.pds import make_pds
from fl_geomedian.peers.topology import Topology

Result = TypeVar("Result")
Waiting = Generator[None, None, Result]


class Wire(Protocol):
    """A peer's links.

    All peers count the same steps, and send one message at most per link in each.
    """

    topology: Topology
    place: int
    step: int
    # This counts only the steps that belong to PDS, and not those of sums.
    exchanges: int

    def send(self, neighbour: int, numbers: Array) -> None:
        """Send this step's numbers to a neighbour. The caller must not modify them afterwards."""

    def receive(self, senders: Sequence[int], count: int, dtype: str) -> Waiting[list[Array]]:
        """Wait for this step's `count` finite numbers from each of `senders`."""


class Census(NamedTuple):
    """What all peers know about each peer: its weight, and its vector's norm and largest value."""

    weights: Floats
    reaches: Floats
    peaks: Floats


class Stepper:
    """One peer's PDS loop. `target` is its vector in `control.unit`, and it starts from zero."""

    def __init__(
        self, wire: Wire, control: Control, target: Floats, cap: float | None, coding: Coding
    ) -> None:
        self._wire = wire
        self._control = control
        self._coding = coding
        self.pds = make_pds(control, np.array([wire.place]), target[None], np.zeros(1), cap)

    def run(self, limit: int) -> Waiting[None]:
        """Exchange messages until the control finishes, or for at most `limit` exchanges.

        Each message also carries the reports of the current stage that this peer has so far.
        """
        wire, control, coding = self._wire, self._control, self._coding
        neighbours = sorted(wire.topology.graph[wire.place])
        # A negative entry marks a report that has not arrived.
        reports = np.full((wire.topology.n, REPORT), -1.0)
        for exchange in range(1, limit + 1):
            if control.finished:
                break
            wire.step = wire.step + 1
            wire.exchanges = wire.exchanges + 1
            with np.errstate(all="ignore"):
                outgoing = coding.write(self.pds.estimates[0], reports)
            for neighbour in neighbours:
                wire.send(neighbour, outgoing)
            messages = yield from wire.receive(neighbours, len(outgoing), outgoing.dtype.str)
            with np.errstate(all="ignore"):
                estimates, their_reports = coding.read(messages, self.pds.estimates[0])
                del messages
                for other in their_reports:
                    reports = np.where(reports < 0, other.reshape(reports.shape), reports)
                self.pds.receive_messages(estimates)
                if exchange % control.stage_length == 0:
                    if exchange > control.stage_length:
                        control.renew(np.where(reports >= 0, reports, UNKNOWN).clip(max=UNKNOWN))
                    reports = np.full_like(reports, -1)
                    reports[wire.place] = coding.rounded(self.pds.report()[0])
