"""How a round among peers can end."""

from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True, eq=False)
class RoundResult:
    """One peer's result of a round.

    Attributes
    ----------
    median
        In the kind, shapes and dtypes of the update.
    missing
        Names of the peers whose update is not in the median.
    converged
        Whether the median is within `tol`. With "pds", liars can prevent that.
    round
        Counted from zero over the life of the network.
    exchanges
        Of vectors, by "pds". Zero for "relay".
    bytes_sent
        By this peer, without the transport's overhead.
    """

    median: Any
    missing: tuple[str, ...]
    converged: bool
    round: int
    exchanges: int
    bytes_sent: int


class Agreed(NamedTuple):
    """What a method hands back."""

    median: Any
    voters: set[int]
    converged: bool
    exchanges: int = 0


class RoundFailed(RuntimeError):
    """A round gave this peer no model. The next one may."""


class NoMajority(RoundFailed):
    """This peer reaches no more than half of the network. `missing` names the others."""

    def __init__(self, message: str, missing: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.missing = missing


class NoAgreement(RoundFailed):
    """No majority confirmed that it holds the same updates as this peer."""
