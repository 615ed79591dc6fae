"""Strategies for Flower's Message API."""

from fl_geomedian.flower.aggregator import RoundReport
from fl_geomedian.flower.geomedian import GeoMedian
from fl_geomedian.flower.mod import peer_mod
from fl_geomedian.flower.peer_geomedian import PeerGeoMedian
from fl_geomedian.flower.robust import Robust

__all__ = ["GeoMedian", "PeerGeoMedian", "Robust", "RoundReport", "peer_mod"]
