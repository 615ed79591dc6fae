"""The step-size and stopping decisions of PDS, which all peers derive from the same reports.

Exchanges are grouped into stages that last one graph diameter. Each peer broadcasts three scalars
at the start of a stage. By its end every peer has all reports, so all update the smoothing, or
stop, together.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.model.weights import majority_radius, shares
from fl_geomedian.peers.topology import Topology

# A report has three scalars: the distance to the peer's own vector, the gap to its neighbours, and
# the length of its last move.
REPORT = 3
# Before the first exchange, each peer broadcasts three scalars: its weight, its distance from the
# start, and its largest absolute value.
CENSUS = 3
_EPS = float(np.finfo(np.float64).eps)
# After this many stalls, the run switches to the `SAFE` step sizes.
_REBALANCES = 40


class StepSizes(NamedTuple):
    """The parameters of the update of the Lagrange multipliers."""

    step: float
    momentum: float
    lookahead: float


# These give Chambolle and Pock's primal-dual method, which converges on every convex problem.
SAFE = StepSizes(step=0.99, momentum=0.0, lookahead=1.0)


def on_grid(length: float) -> float:
    """Round to a power of 2**(1/4), so that rounding errors cannot make peers disagree."""
    return float(2 ** (min(round(4 * math.log2(length)), 4095) / 4))


def exchange_limit(topology: Topology, *, distrustful: bool = False) -> int:
    """Return the default limit on exchanges, which only degenerate data comes close to.

    Byzantine peers can prolong a run up to its limit, so a `distrustful` run gets a tenth of it.
    """
    return math.ceil((1000 + 3000 / topology.speed) / (10 if distrustful else 1))


class Control:
    """The state of a run that all peers share.

    Reports and positions are measured in `unit`, the radius around the start that holds a majority
    of the weight. If that radius is zero, the start is the median.

    Parameters
    ----------
    topology, weights
        The graph, and each peer's weight.
    reaches
        Each peer's distance from the start.
    peak
        The largest absolute value of a typical vector, which determines what float64 can resolve.
    tol
        The error at which to stop, in spreads. The spread is the radius around the median that
        holds a majority of the weight.
    distrustful
        Whether peers may be Byzantine. If so, no single report can steer the smoothing.
    """

    def __init__(
        self,
        topology: Topology,
        weights: Floats,
        reaches: Floats,
        peak: float,
        tol: float,
        *,
        distrustful: bool = False,
    ) -> None:
        self.topology = topology
        self.weights = shares(weights) * topology.n
        self.tol = tol
        self._distrustful = distrustful
        reach = majority_radius(reaches, self.weights)
        self.unit = on_grid(min(reach, 1e308)) if reach else 1.0
        self.converged = not reach
        self.finished = self.converged and tol > 0
        self.stage_length = max(topology.diameter, 1)
        self.scale = 1.0 if reach else 1e-100
        # These constants were fitted on a dozen graphs, subject to linear stability at every
        # curvature.
        speed = topology.speed
        self.step_sizes = StepSizes(
            step=2.0 - 0.75 * speed, momentum=(1 - speed) / 3, lookahead=0.8
        )
        self._resolution = 16 * _EPS * min(peak / self.unit or 1, 1)
        self._sizes: deque[float] = deque(maxlen=1 + math.ceil(2 / speed / self.stage_length))
        self._balance = 1.0
        self._stalls = 0
        self._record = math.inf
        self._idle = 0
        self._best = math.inf
        self._waited = 0
        self._imbalance = 0.0

    @property
    def smoothing(self) -> float:
        """The paper's smoothing parameter mu, for a peer of mass one."""
        return float(0.75 * self.topology.speed**-0.56 / self.scale)

    def resume(self, weights: Floats, tol: float) -> None:
        """Continue with slightly changed weights, and discard the history of progress."""
        self.weights = shares(weights) * self.topology.n
        self.tol = tol
        self.converged = self.finished = False
        self._sizes.clear()
        self._record = math.inf
        self._idle = 0
        self._best = math.inf
        self._waited = 0
        self._imbalance = 0.0

    def renew(self, reports: Floats) -> None:
        """End a stage, given each peer's report: rescale, and decide whether to stop."""
        distances, gaps, moves = reports.T
        spread = majority_radius(distances, self.weights)
        size = float(max(moves.max(), gaps.max()))
        self._sizes.append(size)
        # If most of the weight lies on one point, the spread is zero and a relative test fails.
        exact = size <= self._resolution and spread <= self._resolution
        self.converged = exact or self._error(gaps, moves, spread) <= self.tol * spread
        imbalance = self._stall(size, gaps, moves)
        if size < 0.5 * self._record:
            self._idle = 0
            self._record = size
        else:
            self._idle += self.stage_length
        at_rounding = size < 100 * self._resolution and self._idle > 300 / self.topology.speed
        self.finished = self.tol > 0 and (self.converged or at_rounding)
        if imbalance is not None:
            self._rebalance(imbalance)
        # The scale follows the spread, but shrinks no faster than peers can close their gaps.
        slowest = self.scale * math.exp(-0.7 * self.topology.speed * self.stage_length)
        if not self._distrustful:
            # A scale below the remaining gaps would make the multipliers grow too large.
            slowest = max(slowest, min(self.scale, float(gaps.max())))
        wanted = max(min(spread, 2.0) * self._balance, slowest, 1e-130)
        if abs(math.log2(wanted / self.scale)) > 0.2:
            self.scale = on_grid(wanted)

    def _error(self, gaps: Floats, moves: Floats, spread: float) -> float:
        """Estimate the worst peer's distance from the median at the time of the reports."""
        if self._sizes[-1] <= 16 * _EPS * spread:
            # Only rounding error is left, so there is no rate of decay to extrapolate.
            return self._sizes[-1] / self.topology.speed
        if not self._sizes[0] > self._sizes[-1]:
            return math.inf
        exchanges = (len(self._sizes) - 1) * self.stage_length
        decay = max(1 - (self._sizes[-1] / self._sizes[0]) ** (1 / exchanges), _EPS)
        # The peers' subgradients sum to at most this fraction of the total weight.
        residual = self.smoothing * float(np.mean(self.topology.mass * moves))
        return float(max(moves.max() / decay, gaps.max() / self.topology.speed, residual * spread))

    def _stall(self, size: float, gaps: Floats, moves: Floats) -> float | None:
        """Return the mean log ratio of gaps to moves during a stall, or None if there is none."""
        speed = self.topology.speed
        imbalance = None
        self._waited += self.stage_length
        gap, move = (float(np.linalg.norm(x.clip(max=1e100))) + 1e-200 for x in (gaps, moves))
        self._imbalance += self.stage_length * math.log(gap / (move * speed))
        if not size < 0.5 * self._best:
            if self._waited <= 6 / speed:
                return None
            imbalance = self._imbalance / self._waited
        self._best = size
        self._waited = 0
        self._imbalance = 0.0
        return imbalance

    def _rebalance(self, imbalance: float) -> None:
        """Increase the smoothing if gaps between peers persist, and reduce it if drift does."""
        self._stalls += 1
        if self._stalls > _REBALANCES:
            self.step_sizes = SAFE
        elif abs(imbalance) > 1 and not self._distrustful:
            self._balance = min(self._balance * (0.5 if imbalance > 0 else 2), 64)
