"""Strategies for Flower's Message API."""

from fl_geomedian.flower.geomedian import GeoMedian
from fl_geomedian.flower.journal import RoundReport
from fl_geomedian.flower.mod import peer_mod
from fl_geomedian.flower.peer_geomedian import PeerGeoMedian
from fl_geomedian.flower.robust import Robust
from fl_geomedian.flower.run import SavedRun

__all__ = ["GeoMedian", "PeerGeoMedian", "Robust", "RoundReport", "SavedRun", "peer_mod"]
