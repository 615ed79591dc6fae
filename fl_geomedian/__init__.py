"""Byzantine-robust aggregation by the geometric median, on a server or among peers."""

from fl_geomedian.aggregate.api import MedianResult, geometric_median
from fl_geomedian.peers.api import peer_median
from fl_geomedian.peers.result import PeerResult

__all__ = ["MedianResult", "PeerResult", "geometric_median", "peer_median"]
