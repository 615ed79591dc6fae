"""The same strategies for `flwr.server.strategy`. There, an array's key is its position."""

from fl_geomedian.flower.legacy.geomedian import GeoMedian, PeerGeoMedian
from fl_geomedian.flower.legacy.robust import Robust

__all__ = ["GeoMedian", "PeerGeoMedian", "Robust"]
