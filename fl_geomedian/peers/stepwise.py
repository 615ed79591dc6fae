"""One peer's part in PDS, as a generator that yields whenever it waits for a neighbour."""

from collections.abc import Generator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.peers.control import REPORT, Control
from fl_geomedian.peers.pds import make_pds
from fl_geomedian.peers.topology import Topology

Result = TypeVar("Result")
Waiting = Generator[None, None, Result]
_UNKNOWN = 1e100  # a report that is missing or makes no sense counts as far from done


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

    def __init__(self, wire: Wire, control: Control, target: Floats, cap: float | None) -> None:
        self._wire, self._control = wire, control
        self.pds = make_pds(control, np.array([wire.place]), target[None], np.zeros(1), cap)

    def run(self, limit: int) -> Waiting[None]:
        """Until the control has finished. Each message also carries the stage's reports so far."""
        wire, control, n = self._wire, self._control, self._control.topology.n
        neighbours, reports = sorted(wire.topology.graph[wire.place]), np.full((n, REPORT), -1.0)
        for exchange in range(1, limit + 1):
            if control.finished:
                break
            wire.step, wire.exchanges = wire.step + 1, wire.exchanges + 1
            own = np.concatenate([reports.ravel(), self.pds.estimates[0]], dtype="<f8")
            for neighbour in neighbours:
                wire.send(neighbour, own)
            messages = yield from wire.receive(neighbours, len(own), "<f8")
            heard = np.array(messages).reshape(-1, len(own))
            del messages
            for theirs in heard[:, : reports.size]:
                reports = np.where(reports < 0, theirs.reshape(n, REPORT), reports)
            with np.errstate(all="ignore"):
                self.pds.hear(heard[:, reports.size :])
                if exchange % control.stage_length == 0:
                    if exchange > control.stage_length:
                        control.renew(np.where(reports < 0, _UNKNOWN, reports).clip(max=_UNKNOWN))
                    reports = np.full((n, REPORT), -1.0)
                    reports[wire.place] = self.pds.report()[0].clip(max=_UNKNOWN)
