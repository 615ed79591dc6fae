"""The iteration of the default method, for one peer or for all peers at once.

Every array has one row for each local peer. A row depends only on that peer's state and on its
neighbours' messages.
"""

from functools import cached_property
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Floats, Indices
from fl_geomedian.peers.control import Control
from fl_geomedian.peers.prox import row_norms, step_toward

# Beyond this many units, only the direction of a vector or a message is used.
FARTHEST = 1e60


class PdsIteration:
    """Primal-dual homotopy smoothing (PDS), with one exchange per iteration.

    Positions are measured in `control.unit`.

    Attributes
    ----------
    estimates
        The vector that each local peer sends next. It is also the proximal centre (the paper's
        x-tilde) of the following step.
    """

    def __init__(self, control: Control, local: Indices, targets: Floats, start: Floats) -> None:
        self.control = control
        self.targets = targets
        self._local = local
        self._weights = control.weights[local]
        self._mass = control.topology.mass[local]
        self._own_weight = np.maximum(control.topology.laplacian.diagonal()[local], 1e-300)
        self._multipliers = np.zeros((self._rows(), targets.shape[1]))
        self._velocity = np.zeros_like(self._multipliers)
        self._gaps = np.zeros(len(local))
        self.estimates = np.broadcast_to(start, targets.shape)
        self._move(np.zeros_like(targets))

    def reweigh(self) -> None:
        """Adopt the control's current weights."""
        self._weights = self.control.weights[self._local]

    def receive(self, disagreement: Floats) -> None:
        """Take a step, given each peer's row of (I - W) x, which this call may overwrite."""
        sizes = self.control.step_sizes
        self._gaps = row_norms(disagreement) / self._own_weight
        disagreement *= sizes.step * self.control.smoothing / self.control.topology.top
        self._velocity *= sizes.momentum
        self._velocity += disagreement
        self._multipliers += self._velocity
        force = np.multiply(self._velocity, sizes.lookahead, out=disagreement)
        force += self._multipliers
        self._move(force)

    def receive_messages(self, messages: Floats) -> None:
        """Take a step, given the message on each arc into the local peers.

        `messages` is overwritten. A message that is not finite is ignored, so its edge has no
        effect in this exchange.
        """
        gaps = np.subtract(self.estimates[self._receivers], messages, out=messages)
        gaps[~np.isfinite(gaps).all(axis=1)] = 0
        peaks = np.maximum(gaps.max(axis=1, initial=0), -gaps.min(axis=1, initial=0))
        gaps *= (self._arc_weights / np.maximum(peaks / FARTHEST, 1))[:, None]
        self._take(gaps)

    def _rows(self) -> int:
        """Return the number of multiplier rows, which is one per peer: its row of A'lambda."""
        return len(self._local)

    def _take(self, gaps: Floats) -> None:
        self.receive(self._sum_arcs @ gaps)

    @cached_property
    def _arcs(self) -> Indices:
        return np.flatnonzero(np.isin(self.control.topology.receivers, self._local))

    @cached_property
    def _receivers(self) -> Indices:
        return np.searchsorted(self._local, self.control.topology.receivers[self._arcs])

    @cached_property
    def _arc_weights(self) -> Floats:
        topology = self.control.topology
        ends = topology.receivers[self._arcs], topology.senders[self._arcs]
        return -np.asarray(topology.laplacian[ends]) if len(self._arcs) else np.zeros(0)

    @cached_property
    def _sum_arcs(self) -> Any:
        from scipy.sparse import csr_array

        count = len(self._arcs)
        entries = np.ones(count), (self._receivers, np.arange(count))
        return csr_array(entries, shape=(len(self._local), count))

    def report(self) -> Floats:
        """Return each local peer's three scalars for `Control.renew`."""
        distances = row_norms(self.estimates - self.targets)
        return np.column_stack([distances, self._gaps, row_norms(self.estimates - self._centres)])

    def _move(self, force: Floats) -> None:
        smoothing = self.control.smoothing * self._mass
        self._centres = self.estimates
        force /= -smoothing[:, None]
        force += self._centres
        self.estimates = step_toward(force, self.targets, self._weights / smoothing)


class CappedPdsIteration(PdsIteration):
    """PDS with one multiplier per edge, clipped to norm `cap` to bound a neighbour's influence."""

    def __init__(
        self, control: Control, local: Indices, targets: Floats, start: Floats, cap: float
    ) -> None:
        super().__init__(control, local, targets, start)
        self._cap = cap

    def _rows(self) -> int:
        return len(self._arcs)

    def _take(self, gaps: Floats) -> None:
        sizes = self.control.step_sizes
        # The largest gap is reported instead of the sum, because clipped gaps can cancel without
        # closing.
        self._gaps = np.zeros(len(self._local))
        np.maximum.at(self._gaps, self._receivers, row_norms(gaps) / self._arc_weights.clip(1e-300))
        gaps *= sizes.step * self.control.smoothing / self.control.topology.top
        renewed = self._within_cap(gaps + sizes.momentum * self._velocity + self._multipliers)
        self._velocity = renewed - self._multipliers
        self._multipliers = renewed
        self._move(self._sum_arcs @ self._within_cap(renewed + sizes.lookahead * self._velocity))

    def _within_cap(self, multipliers: Floats) -> Floats:
        peaks = abs(multipliers).max(axis=1, initial=0)
        # Scaling by the largest value comes first, so that no square overflows in the norm.
        multipliers /= np.maximum(peaks / self._cap, 1)[:, None]
        multipliers /= np.maximum(row_norms(multipliers) / self._cap, 1)[:, None]
        return multipliers


def make_pds(
    control: Control, local: Indices, targets: Floats, start: Floats, cap: float | None
) -> PdsIteration:
    """Create the iteration for the peers in `local`, which must be in ascending order."""
    if cap is None:
        return PdsIteration(control, local, targets, start)
    return CappedPdsIteration(control, local, targets, start, cap)
