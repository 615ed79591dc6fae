"""What a rule is given in a round, and what it gives back."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fl_geomedian.checks.types import Floats, Mask
from fl_geomedian.defences.memory import Records

APART_FROM_EQUALS = "differs where most are equal"  # This is the reason if the spread is zero.


@dataclass(frozen=True)
class Geometry:
    """One round's finite updates, as a few coordinates each.

    Distances and angles between the rows are those between the real models, up to one common
    factor and an arbitrary zero. So a rule may compare lengths with each other, but not with a
    constant. A far update's coordinates can be as large as 1e150.

    A point is given by coefficients that sum to one: one for each of `rows`, or for each update.

    Attributes
    ----------
    rows
        The n updates, then the global model, then its moving average if the rule tracks one and
        this is not the first round.
    weights
        The updates' weights, which are positive and sum to one. They are the sites' votes in the
        median. Under the filter, they do not depend on the sites' sizes.
    sizes, reported_sizes
        The sites' sizes in any one unit: as far as they can be believed, and as they were reported.
    clients
        The updates' ids.
    trusted
        Which updates come from `trusted_nodes`.
    median
        The geometric median, as a coefficient for each update.
    median_of
        Gives the coefficients of the median of n other rows, under the same weights.
    memory
        For each name in `Rule.remembers`, the numbers of these clients from earlier rounds.
    loss
        Gives the user's `validation_loss` at a point, if there is one.
    """

    rows: Floats
    weights: Floats
    sizes: Floats
    reported_sizes: Floats
    clients: Sequence[Hashable]
    trusted: Mask
    median: Floats
    median_of: Callable[[Floats], Floats]
    memory: Records
    loss: Callable[[Floats], float] | None

    @property
    def updates(self) -> Floats:
        """A row for each client."""
        return self.rows[: len(self.weights)]

    @property
    def origin(self) -> Floats:
        """The global model, from which the clients started."""
        return self.rows[len(self.weights)]  # type: ignore[no-any-return]


class Finding(NamedTuple):
    """What a rule has to say about one update, for the report."""

    kept: float  # This fraction of its weight is left.
    reason: str  # This completes the sentence "It ...", as "lies far from the median" does.
    suspect: bool = False  # There is evidence that it does harm, and the log names it.
    idle_length: float | None = None  # Its step is nearly zero: this fraction of the typical one.
    loss_effect: float | None = (
        None  # The validation loss is this much higher with it than without.
    )


@dataclass(frozen=True)
class Decision:
    """A rule's result.

    Attributes
    ----------
    coefficients
        The next model, as a point in the sense of `Geometry`.
    findings
        By the index of an update, why it lost weight.
    memory
        New numbers for any of the names in `Geometry.memory`.
    """

    coefficients: Floats
    findings: Mapping[int, Finding] = field(default_factory=dict)
    memory: Records = field(default_factory=dict)
