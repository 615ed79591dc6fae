"""From screened replies to the next model, with a report on each node."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from logging import INFO, WARNING
from typing import Any

import numpy as np
from flwr.common import log

from fl_geomedian.flower.options import Options
from fl_geomedian.flower.plan import Plan
from fl_geomedian.flower.screening import Model, Screened, drop_non_finite, read_arrays, read_model
from fl_geomedian.median.api import find_median
from fl_geomedian.updates.layout import in_common_order, transposed
from fl_geomedian.updates.points import Points, read_points
from fl_geomedian.updates.types import Floats
from fl_geomedian.updates.weights import NoPointLeft


@dataclass(frozen=True)
class RoundReport:
    """What each node did in one round of training.

    Attributes
    ----------
    distances
        By node, how far its accepted update lies from the median. Far ones are suspect.
    shares
        By node, its coefficient in the median. They sum to one.
    dropped
        By node, why a reply of its was dropped.
    """

    distances: Mapping[Any, float] = field(default_factory=dict)
    shares: Mapping[Any, float] = field(default_factory=dict)
    dropped: Mapping[Any, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """A median of one round's updates."""

    median: Model
    nodes: list[Any]  # those that took part
    distances: Floats
    shares: Floats
    metrics: dict[str, Any]


class Aggregator:
    """The part of a strategy that does not depend on which of Flower's APIs it serves."""

    _solver_drops_non_finite = True

    def __init__(self, options: Options) -> None:
        self.options = options
        self.reports: dict[int, RoundReport] = {}
        self._plan: Plan | None = None

    def begin(self, arrays: Mapping[str, bytes]) -> None:
        """Keep the model that the round starts from."""
        self._plan = Plan(read_model(arrays), self.options)

    @property
    def plan(self) -> Plan:
        """The round's model, and what becomes of each of its arrays."""
        if self._plan is None:
            raise RuntimeError(
                "replies are screened against the server's model: configure the round first"
            )
        return self._plan

    def read(self, arrays: Mapping[str, bytes]) -> Model:
        """View one reply's arrays, or raise `BadReply`."""
        frozen = self.plan.frozen
        return read_arrays({k: v for k, v in arrays.items() if k not in frozen}, self.plan.trained)

    def has_quorum(self, screened: Screened) -> bool:
        """Say whether enough replies are good, and log it if not."""
        needed = self.options.quorum(screened.asked)
        if len(screened.good) < needed and screened.asked:
            log(
                WARNING,
                "Only %d of %d nodes gave a good reply, and %d must: nothing is aggregated",
                len(screened.good),
                screened.asked,
                needed,
            )
        return len(screened.good) >= needed

    def finish(self, server_round: int, screened: Screened) -> Outcome | None:
        """The round's median, or None where the previous model must stay."""
        outcome = self._median_of_finite(server_round, screened)
        dropped = dict(screened.dropped)
        if outcome is None:
            self.reports[server_round] = RoundReport(dropped=dropped)
            return None
        assumed = max(self.options.num_malicious_nodes, 1)
        if len(outcome.nodes) <= 2 * assumed:
            log(
                WARNING,
                "%d replies cannot outvote %d hostile: ask more nodes, or set min_good_replies",
                len(outcome.nodes),
                assumed,
            )
        distances = dict(zip(outcome.nodes, outcome.distances.tolist(), strict=True))
        shares = dict(zip(outcome.nodes, outcome.shares.tolist(), strict=True))
        self.reports[server_round] = RoundReport(distances, shares, dropped)
        return replace(outcome, median=self.plan.apply(outcome.median))

    def summary(self) -> None:
        """Log the options in the manner of Flower's strategies."""
        log(INFO, "\t├──> Geometric median settings:")
        *others, last = vars(self.options).items()
        for name, value in others:
            log(INFO, "\t│\t├── %s: %s", name, value)
        log(INFO, "\t│\t└── %s: %s", *last)

    def _median_of_finite(self, server_round: int, screened: Screened) -> Outcome | None:
        # The solver meets any NaN on its own passes, which spares clean rounds a separate one.
        # Caps and a quorum depend on who is left, so they need to know beforehand.
        short = len(screened.good) < self.options.quorum(screened.asked)
        if short or self.options.weighting == "capped" or not self._solver_drops_non_finite:
            drop_non_finite(screened, screened.good)
            if not self.has_quorum(screened):
                return None
        try:
            outcome = self._median(server_round, screened)
        except NoPointLeft:
            outcome = None
        used = set(outcome.nodes if outcome else [])
        drop_non_finite(screened, [node for node in screened.good if node not in used])
        return outcome if self.has_quorum(screened) else None

    def _points(self, models: list[Model]) -> Points:
        return read_points(models).leaving_out(self.plan.unmeasured)

    def _weights(self, screened: Screened) -> Floats:
        return self.options.weights(np.array([r.examples for r in screened.good.values()]))

    def _median(self, server_round: int, screened: Screened) -> Outcome | None:
        settings = replace(self.options, seed=self.options.seed + server_round)
        models, flipped = in_common_order(screened.models())
        origin = self.plan.origin and transposed(self.plan.origin, flipped)
        result = find_median(self._points(models), self._weights(screened), settings, origin)
        if not result.converged:
            log(WARNING, "The median stopped at residual %.3g, above its tol", result.residual)
        metrics = {"geomedian-residual": result.residual}
        excluded = set(result.excluded)
        nodes = [node for k, node in enumerate(screened.good) if k not in excluded]
        distances, shares = np.delete([result.distances, result.coefficients], result.excluded, 1)
        return Outcome(transposed(result.median, flipped), nodes, distances, shares, metrics)
