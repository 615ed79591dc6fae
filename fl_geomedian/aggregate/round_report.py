"""What a round leaves behind."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from fl_geomedian.aggregate.baseline import Baseline
from fl_geomedian.aggregate.screening import Screened
from fl_geomedian.model.layout import Model


@dataclass(frozen=True)
class RoundReport:
    """What each node did in one round of training.

    Attributes
    ----------
    distances
        By node, how far its accepted update lies from the aggregate.
    shares
        By node, its coefficient in the aggregate. They sum to one.
    dropped
        By node, why a reply of its was dropped, or that none came.
    suspects
        By node, why its accepted update looks harmful. Under the plain median, that is any update
        that lies far off.
    kept, reasons
        By node, the fraction of its weight that the filter left it, and why if that is not all.
    late
        By node, how many rounds old its accepted reply was, if it is not of this round.
    idle
        By node whose update is zero or nearly zero, its length as a fraction of the typical one.
    unusual
        By node, why the filter took over a tenth of its weight without evidence of harm.
    loss_effects
        By node that was measured in this round, the validation loss with its update less the loss
        without. The members of a cluster are measured together, and share one figure.
    """

    distances: Mapping[Any, float] = field(default_factory=dict)
    shares: Mapping[Any, float] = field(default_factory=dict)
    dropped: Mapping[Any, str] = field(default_factory=dict)
    suspects: Mapping[Any, str] = field(default_factory=dict)
    kept: Mapping[Any, float] = field(default_factory=dict)
    reasons: Mapping[Any, str] = field(default_factory=dict)
    late: Mapping[Any, int] = field(default_factory=dict)
    idle: Mapping[Any, float] = field(default_factory=dict)
    unusual: Mapping[Any, str] = field(default_factory=dict)
    loss_effects: Mapping[Any, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Proposal:
    """A round that has been aggregated, before any server optimiser steps toward its result."""

    number: int
    baseline: Baseline
    screened: Screened
    aggregate: Model | None = None  # It has the layout of the replies. None means too few of them.
    report: RoundReport = field(default_factory=RoundReport)
    metrics: Mapping[str, Any] = field(default_factory=dict)
    step_left: float = 1.0  # The awaited nodes have cut the step to this fraction.
    steps_rounded: bool = False  # Conforming has rounded away much of most nodes' steps.

    def next_model(self) -> Model | None:
        """The model that follows from the aggregate, if there is one."""
        return None if self.aggregate is None else self.baseline.next_model(self.aggregate)
