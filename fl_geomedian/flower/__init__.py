"""Strategies for Flower's Message API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fl_geomedian.aggregate.round_report import RoundReport
from fl_geomedian.aggregate.run_access import SavedRun
from fl_geomedian.flower.messages.geomedian import GeoMedian
from fl_geomedian.flower.messages.robust import Robust

if TYPE_CHECKING:
    from fl_geomedian.flower.messages.mod import peer_mod
    from fl_geomedian.flower.messages.peer_geomedian import PeerGeoMedian

__all__ = ["GeoMedian", "PeerGeoMedian", "Robust", "RoundReport", "SavedRun", "peer_mod"]
_FOR_PEERS = {"PeerGeoMedian": "peer_geomedian", "peer_mod": "mod"}


def __getattr__(name: str) -> Any:
    """Load the peers' network only when it is asked for."""
    if name in _FOR_PEERS:
        return getattr(import_module(f"{__name__}.messages.{_FOR_PEERS[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
