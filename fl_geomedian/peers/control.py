"""The decisions that all peers take alike, from scalars that they flood.

Time is cut into stages of one graph diameter. Each peer reports three scalars at the start of a
stage. By its end every peer has all reports, so all renew the smoothing, or stop, together.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from fl_geomedian.checks.types import Floats
from fl_geomedian.model.weights import majority_radius, shares
from fl_geomedian.peers.topology import Topology

REPORT = 3  # scalars: distance to the own vector, gap to the neighbours, length of the last move
CENSUS = 3  # scalars flooded before the first exchange: weight, distance from the start, peak
_EPS = float(np.finfo(np.float64).eps)
_REBALANCES = 40


class StepSizes(NamedTuple):
    """How hard the multipliers are driven."""

    step: float
    momentum: float
    lookahead: float


# Chambolle and Pock's primal-dual method, which converges on every convex problem.
SAFE = StepSizes(step=0.99, momentum=0.0, lookahead=1.0)


def on_grid(length: float) -> float:
    """Round to a quarter of an octave, so that rounding errors cannot set peers apart."""
    return float(2 ** (min(round(4 * math.log2(length)), 4095) / 4))


def exchange_limit(topology: Topology, *, distrustful: bool = False) -> int:
    """The default limit on exchanges: far more than any but degenerate data needs.

    Liars can keep a run going to its limit, so a distrustful run gets a tenth of that.
    """
    return math.ceil((1000 + 3000 / topology.speed) / (10 if distrustful else 1))


class Control:
    """The common state of a run.

    `reaches` are the peers' distances from the start. Reports and positions are in `unit`s, the
    majority's reach. If that is zero, the start is the median. `peak` is the largest entry of a
    typical vector, which tells what float64 can resolve. A `distrustful` control lets no one report
    steer the smoothing, since peers may lie.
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
        # Fitted over a dozen graphs, subject to linear stability at every curvature.
        speed = topology.speed
        self.step_sizes = StepSizes(
            step=2.0 - 0.75 * speed, momentum=(1 - speed) / 3, lookahead=0.8
        )
        self._resolution = 16 * _EPS * min(peak / self.unit or 1, 1)
        self._sizes: deque[float] = deque(maxlen=1 + math.ceil(2 / speed / self.stage_length))
        self._balance, self._stalls = 1.0, 0
        self._record, self._idle = math.inf, 0
        self._best, self._waited, self._imbalance = math.inf, 0, 0.0

    @property
    def smoothing(self) -> float:
        """The paper's mu, for a peer of mass one."""
        return float(0.75 * self.topology.speed**-0.56 / self.scale)

    def resume(self, weights: Floats, tol: float) -> None:
        """Go on with weights that have changed a little. Progress so far then tells nothing."""
        self.weights, self.tol = shares(weights) * self.topology.n, tol
        self.converged = self.finished = False
        self._sizes.clear()
        self._record, self._idle = math.inf, 0
        self._best, self._waited, self._imbalance = math.inf, 0, 0.0

    def renew(self, reports: Floats) -> None:
        """End a stage, given a row from each peer."""
        distances, gaps, moves = reports.T
        spread = majority_radius(distances, self.weights)
        size = float(max(moves.max(), gaps.max()))
        self._sizes.append(size)
        # Where most of the weight lies on one point, there is no spread to be relative to.
        exact = size <= self._resolution and spread <= self._resolution
        self.converged = exact or self._error(gaps, moves, spread) <= self.tol * spread
        imbalance = self._stall(size, gaps, moves)
        self._idle = 0 if size < 0.5 * self._record else self._idle + self.stage_length
        self._record = self._record if self._idle else size
        at_rounding = size < 100 * self._resolution and self._idle > 300 / self.topology.speed
        self.finished = self.tol > 0 and (self.converged or at_rounding)
        if imbalance is not None:
            self._rebalance(imbalance)
        # The scale follows the spread, but shrinks no faster than peers can close their gaps.
        slowest = self.scale * math.exp(-0.7 * self.topology.speed * self.stage_length)
        if not self._distrustful:  # below the gaps that are left, it would wind the multipliers up
            slowest = max(slowest, min(self.scale, float(gaps.max())))
        wanted = max(min(spread, 2.0) * self._balance, slowest, 1e-130)
        if abs(math.log2(wanted / self.scale)) > 0.2:
            self.scale = on_grid(wanted)

    def _error(self, gaps: Floats, moves: Floats, spread: float) -> float:
        """An estimate of the worst peer's distance from the median when the reports were made."""
        if self._sizes[-1] <= 16 * _EPS * spread:  # only rounding is left, and it has no trend
            return self._sizes[-1] / self.topology.speed
        if not self._sizes[0] > self._sizes[-1]:
            return math.inf
        exchanges = (len(self._sizes) - 1) * self.stage_length
        decay = max(1 - (self._sizes[-1] / self._sizes[0]) ** (1 / exchanges), _EPS)
        # The peers' subgradients sum to at most this share of the weight.
        residual = self.smoothing * float(np.mean(self.topology.mass * moves))
        return float(max(moves.max() / decay, gaps.max() / self.topology.speed, residual * spread))

    def _stall(self, size: float, gaps: Floats, moves: Floats) -> float | None:
        """If progress has stalled, the mean log ratio of gaps to moves during the stall."""
        speed, imbalance = self.topology.speed, None
        self._waited += self.stage_length
        gap, move = (float(np.linalg.norm(x.clip(max=1e100))) + 1e-200 for x in (gaps, moves))
        self._imbalance += self.stage_length * math.log(gap / (move * speed))
        if not size < 0.5 * self._best:
            if self._waited <= 6 / speed:
                return None
            imbalance = self._imbalance / self._waited
        self._best, self._waited, self._imbalance = size, 0, 0.0
        return imbalance

    def _rebalance(self, imbalance: float) -> None:
        """Lasting gaps call for more smoothing, and lasting drift for less."""
        self._stalls += 1
        if self._stalls > _REBALANCES:
            self.step_sizes = SAFE
        elif abs(imbalance) > 1 and not self._distrustful:
            self._balance = min(self._balance * (0.5 if imbalance > 0 else 2), 64)
