"""The result of simulated peers, whose models are built only when they are asked for."""

import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.model.points import Points
from fl_geomedian.peers.method import median_of
from fl_geomedian.peers.prox import row_norms
from fl_geomedian.peers.space import Space


@dataclass(frozen=True)
class PointBuilder:
    """Turns the simulation's coordinates into a point of the type that the caller passed."""

    points: Points
    space: Space
    counters: dict[Hashable, Array]  # These entries were aggregated coordinate-wise.

    def form(self, position: Floats) -> Any:
        """Return the point that has these coordinates."""
        with numerics():
            flats = self.space.span.point_at(position)
        keys = [entry.key for entry in self.points.measured]
        counters = {key: values.copy() for key, values in self.counters.items()}
        return self.points.restore(counters | dict(zip(keys, flats, strict=True)))


class _OnDemand(Sequence[Any]):
    """A sequence that builds each point when it is read."""

    def __init__(self, form: Callable[[Floats], Any], positions: Floats) -> None:
        self._form = form
        self._positions = positions

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._positions[index]
        return _OnDemand(self._form, chosen) if isinstance(index, slice) else self._form(chosen)


@dataclass(frozen=True, eq=False)
class PeerResult:
    """The state of the simulated peers.

    `median` and `estimates` are built from the input on first use, so leave it unchanged.

    Attributes
    ----------
    converged
        Whether every peer is within about `tol` spreads of the median. The spread is the radius
        around the median that holds most points.
    exchanges
        The number of exchanges. In each, every peer sends one vector to each neighbour.
    bytes_sent
        The bytes that all peers sent, at 8 bytes per number, including broadcast scalars.
    excluded
        The indices of the peers whose points were excluded because they are not finite.
    """

    converged: bool
    exchanges: int
    bytes_sent: int
    excluded: tuple[int, ...]
    _former: PointBuilder = field(repr=False)
    _positions: Floats = field(repr=False)

    @cached_property
    def estimates(self) -> Any:
        """The peers' estimates: stacked if each is one array or tensor, otherwise a sequence."""
        estimates = _OnDemand(self._former.form, self._positions)
        points = self._former.points
        if points.container is not None:
            return estimates
        library = sys.modules["torch"] if points.entries[0].tensor_like else np
        return library.stack(list(estimates))

    @cached_property
    def median(self) -> Any:
        """The geometric median of the estimates, with the type, shapes and dtypes of a point."""
        return self._former.form(self._centre)

    @property
    def disagreement(self) -> float:
        """The greatest distance from an estimate to `median`."""
        return float(self._distances_to_median(self._positions).max())

    @property
    def distances(self) -> Floats:
        """Each point's distance from `median`, which is infinite for an excluded point."""
        distances = self._distances_to_median(self._former.space.points)
        distances[list(self.excluded)] = np.inf
        return distances

    @cached_property
    def _centre(self) -> Floats:
        with numerics():
            return median_of(self._positions, np.ones(len(self._positions)))

    def _distances_to_median(self, rows: Floats) -> Floats:
        with numerics():
            return np.ldexp(row_norms(rows - self._centre), self._former.space.exponent)
