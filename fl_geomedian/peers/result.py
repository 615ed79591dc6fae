"""The result of an in-process run, whose points are formed only when asked for."""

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
    """Turns a position of the run into a point of the caller's kind."""

    points: Points
    space: Space
    counters: dict[Hashable, Array]  # the entries outside the distance

    def form(self, position: Floats) -> Any:
        with numerics():
            flats = self.space.span.point_at(position)
        keys = [entry.key for entry in self.points.measured]
        counters = {key: values.copy() for key, values in self.counters.items()}
        return self.points.restore(counters | dict(zip(keys, flats, strict=True)))


class _OnDemand(Sequence[Any]):
    def __init__(self, form: Callable[[Floats], Any], positions: Floats) -> None:
        self._form, self._positions = form, positions

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._positions[index]
        return _OnDemand(self._form, chosen) if isinstance(index, slice) else self._form(chosen)


@dataclass(frozen=True, eq=False)
class PeerResult:
    """Where the peers stand. Its points are formed from the input: leave that unchanged till then.

    Attributes
    ----------
    converged
        Whether every peer is within about `tol` spreads of the median.
    exchanges
        In one exchange every peer sends one vector to each neighbour.
    bytes_sent
        By all peers together, at 8 bytes a number, flooded scalars included.
    excluded
        Indices of the peers that had no vote, since their vector is not finite.
    """

    converged: bool
    exchanges: int
    bytes_sent: int
    excluded: tuple[int, ...]
    _former: PointBuilder = field(repr=False)
    _positions: Floats = field(repr=False)

    @cached_property
    def estimates(self) -> Any:
        """One for each peer: stacked where a point is one array or tensor, else a sequence."""
        each = _OnDemand(self._former.form, self._positions)
        points = self._former.points
        if points.container is not None:
            return each
        return (sys.modules["torch"] if points.entries[0].tensor_like else np).stack(list(each))

    @cached_property
    def median(self) -> Any:
        """The geometric median of the estimates, in the kind, shapes and dtypes of one point."""
        return self._former.form(self._centre)

    @property
    def disagreement(self) -> float:
        """The greatest distance from an estimate to `median`."""
        return float(self._lengths(self._positions).max())

    @property
    def distances(self) -> Floats:
        """Each point's distance from `median`; infinite for an excluded point."""
        distances = self._lengths(self._former.space.points)
        distances[list(self.excluded)] = np.inf
        return distances

    @cached_property
    def _centre(self) -> Floats:
        with numerics():
            return median_of(self._positions, np.ones(len(self._positions)))

    def _lengths(self, rows: Floats) -> Floats:
        with numerics():
            return np.ldexp(row_norms(rows - self._centre), self._former.space.exponent)
