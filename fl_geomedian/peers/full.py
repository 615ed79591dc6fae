"""One peer's part in PDS on whole vectors, where every exchange carries all d numbers."""

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.model.weights import majority_radius
from fl_geomedian.peers.coding import Exact
from fl_geomedian.peers.control import Control, exchange_limit
from fl_geomedian.peers.pds import FARTHEST
from fl_geomedian.peers.stepwise import Census, Stepper, Waiting, Wire


def full_median(
    wire: Wire,
    vector: Floats,
    census: Census,
    tol: float,
    max_exchanges: int | None = None,
    edge_cap: float | str | None = None,
) -> Waiting[tuple[Floats, bool]]:
    """Run PDS from zero, and return this peer's estimate of the median and whether it converged."""
    topology = wire.topology
    weights, reaches, peaks = census
    cap = topology.edge_cap(edge_cap)
    capped = cap is not None
    with np.errstate(all="ignore"):
        peak = majority_radius(peaks, weights)
        control = Control(topology, weights, reaches, peak, tol, distrustful=capped)
        target = vector / max(control.unit, peaks[wire.place] / FARTHEST)
        stepper = Stepper(wire, control, target, cap, Exact())
    yield from stepper.run(max_exchanges or exchange_limit(topology, distrustful=capped))
    with np.errstate(all="ignore"):
        return stepper.pds.estimates[0] * control.unit, control.converged
