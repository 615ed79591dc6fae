"""The default method's step, for one peer or for all of them at once.

Every array has a row for each local peer, and no row is computed from anything but its own state
and its neighbours' messages.
"""

import numpy as np

from fl_geomedian.peers.control import Control
from fl_geomedian.peers.prox import row_norms, step_toward
from fl_geomedian.updates.types import Floats, Indices


class Pds:
    """Homotopy PDS with one exchange an iteration. Positions are in the control's unit.

    Attributes
    ----------
    estimates
        What each local peer sends next. It is also the centre (x-tilde) of the step after that.
    """

    def __init__(self, control: Control, local: Indices, targets: Floats, start: Floats) -> None:
        self.control = control
        self.targets = targets
        self._weights = control.weights[local]
        self._mass = control.topology.mass[local]
        self._own_weight = np.maximum(control.topology.laplacian.diagonal()[local], 1e-300)
        self._multipliers = np.zeros_like(targets)  # A'lambda
        self._velocity = np.zeros_like(targets)
        self._gaps = np.zeros(len(local))
        self.estimates = np.broadcast_to(start, targets.shape)
        self._move(np.zeros_like(targets))

    def receive(self, disagreement: Floats) -> None:
        """Take a step, given each peer's row of (I - W) x, which this call may overwrite."""
        gear = self.control.gear
        self._gaps = row_norms(disagreement) / self._own_weight
        disagreement *= gear.step * self.control.smoothing / self.control.topology.top
        self._velocity *= gear.momentum
        self._velocity += disagreement
        self._multipliers += self._velocity
        force = np.multiply(self._velocity, gear.lookahead, out=disagreement)
        force += self._multipliers
        self._move(force)

    def report(self) -> Floats:
        """Each local peer's scalars for `Control.renew`."""
        distances = row_norms(self.estimates - self.targets)
        return np.column_stack([distances, self._gaps, row_norms(self.estimates - self._centres)])

    def _move(self, force: Floats) -> None:
        smoothing = self.control.smoothing * self._mass
        self._centres = self.estimates
        force /= -smoothing[:, None]
        force += self._centres
        self.estimates = step_toward(force, self.targets, self._weights / smoothing)
