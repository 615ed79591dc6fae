"""How a round among peers can end."""

from dataclasses import dataclass
from typing import Any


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
        Whether the median is within `tol`.
    round
        Counted from zero over the life of the network.
    exchanges
        Of vectors, by "pds". Zero for "relay".
    bytes_sent
        By this peer, without the transport's overhead.
    certified
        Whether a full quorum has checked and signed it, so that every honest peer has these bits.
    model
        From `advance`: the network's model after this round.
    """

    median: Any
    missing: tuple[str, ...]
    converged: bool
    round: int
    exchanges: int
    bytes_sent: int
    certified: bool = False
    model: Any = None


class RoundFailed(RuntimeError):
    """A round gave this peer no model. The next one may."""


class NoMajority(RoundFailed):
    """Too few peers take part. `missing` names the others."""

    def __init__(self, message: str, missing: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.missing = missing


class NoAgreement(RoundFailed):
    """Enough peers took part, but they certified no result in time."""
