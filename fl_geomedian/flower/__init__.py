"""Strategies for Flower's Message API."""

from fl_geomedian.aggregate.coordinator import RoundReport
from fl_geomedian.flower.messages.geomedian import GeoMedian
from fl_geomedian.flower.messages.mod import peer_mod
from fl_geomedian.flower.messages.peer_geomedian import PeerGeoMedian
from fl_geomedian.flower.messages.robust import Robust
from fl_geomedian.flower.run.resuming import SavedRun

__all__ = ["GeoMedian", "PeerGeoMedian", "Robust", "RoundReport", "SavedRun", "peer_mod"]
