"""The result of a round among peers, and the errors with which a round can fail."""

from dataclasses import dataclass, field
from typing import Any

from fl_geomedian.aggregate.round_report import RoundReport


@dataclass(frozen=True, eq=False)
class RoundResult:
    """One peer's result of a round.

    Attributes
    ----------
    median
        The aggregate, with the same container type, shapes and dtypes as the update.
    missing
        The names of the peers whose updates are not in the median.
    converged
        Whether the median is accurate to `tol`.
    round
        The number of the round, counted from zero over the life of the network.
    exchanges
        The number of vector exchanges that "pds" took. It is zero for "relay" and for the filter.
    bytes_sent
        The bytes that this peer sent, without the transport's overhead.
    certified
        Whether a full quorum has verified and signed the result. If so, every honest peer has the
        same bits.
    model
        The network's model after this round. Only `advance` sets it.
    report
        What each peer did, by name. If this peer learnt the result without seeing the round, the
        report has only `dropped`. Under "pds", each distance is what its own peer has signed.
    """

    median: Any
    missing: tuple[str, ...]
    converged: bool
    round: int
    exchanges: int
    bytes_sent: int
    certified: bool = False
    model: Any = None
    report: RoundReport = field(default_factory=RoundReport)


class RoundFailed(RuntimeError):
    """A round gave this peer no result. The next round may still succeed."""


class TooFewFinite(RoundFailed):
    """Enough peers took part in a round, but too many of their updates held NaN or infinity."""


class NoMajority(RoundFailed):
    """Too few peers took part in a round. The attribute `missing` names the absent ones."""

    def __init__(self, message: str, missing: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.missing = missing


class NoAgreement(RoundFailed):
    """Enough peers took part in a round, but they certified no result before the deadline."""
