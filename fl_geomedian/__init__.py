"""Byzantine-robust aggregation by the geometric median, on a server or among peers."""

from typing import TYPE_CHECKING, Any

from fl_geomedian.aggregate.aggregator import AggregateResult, Aggregator
from fl_geomedian.aggregate.api import geometric_median
from fl_geomedian.aggregate.result import MedianResult
from fl_geomedian.aggregate.round_report import RoundReport

if TYPE_CHECKING:
    from fl_geomedian.peers.api import peer_median
    from fl_geomedian.peers.result import PeerResult

__all__ = [
    "AggregateResult",
    "Aggregator",
    "MedianResult",
    "PeerResult",
    "RoundReport",
    "geometric_median",
    "peer_median",
]


def __getattr__(name: str) -> Any:
    """Load the peers and networkx only when they are asked for."""
    if name in ("peer_median", "PeerResult"):
        from fl_geomedian.peers import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
