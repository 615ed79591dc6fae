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
    """A peer's links. All peers count the same steps, with at most one message a link in each."""

    topology: Topology
    place: int
    step: int
    exchanges: int  # the steps that belong to PDS

    def send(self, neighbour: int, numbers: Array) -> None:
        """Send this step's numbers, which are not changed afterwards."""

    def receive(self, senders: Sequence[int], count: int, dtype: str) -> Waiting[list[Array]]:
        """This step's `count` finite numbers from each of some neighbours."""


class Census(NamedTuple):
    """What all peers know of each: its vote, and its vector's length and largest value."""

    weights: Floats
    reaches: Floats
    peaks: Floats


class Stepper:
    """`target` is this peer's vector, in the control's unit. The estimate starts at zero."""

    def __init__(
        self, wire: Wire, control: Control, target: Floats, cap: float | None, coding: Coding
    ) -> None:
        self._wire, self._control, self._coding = wire, control, coding
        self.pds = make_pds(control, np.array([wire.place]), target[None], np.zeros(1), cap)

    def run(self, limit: int) -> Waiting[None]:
        """Until the control has finished. Each message also carries the stage's reports so far."""
        wire, control, coding = self._wire, self._control, self._coding
        neighbours = sorted(wire.topology.graph[wire.place])
        reports = np.full((wire.topology.n, REPORT), -1.0)
        for exchange in range(1, limit + 1):
            if control.finished:
                break
            wire.step, wire.exchanges = wire.step + 1, wire.exchanges + 1
            with np.errstate(all="ignore"):
                own = coding.write(self.pds.estimates[0], reports)
            for neighbour in neighbours:
                wire.send(neighbour, own)
            messages = yield from wire.receive(neighbours, len(own), own.dtype.str)
            with np.errstate(all="ignore"):
                heard, theirs = coding.read(messages, self.pds.estimates[0])
                del messages
                for other in theirs:
                    reports = np.where(reports < 0, other.reshape(reports.shape), reports)
                self.pds.hear(heard)
                if exchange % control.stage_length == 0:
                    if exchange > control.stage_length:
                        control.renew(np.where(reports >= 0, reports, UNKNOWN).clip(max=UNKNOWN))
                    reports = np.full_like(reports, -1)
                    reports[wire.place] = coding.rounded(self.pds.report()[0])
