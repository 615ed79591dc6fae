"""Peers as processes that aggregate over mutually authenticated connections, with no server."""

from fl_geomedian.network.peer import Peer
from fl_geomedian.network.result import NoAgreement, NoMajority, RoundFailed, RoundResult
from fl_geomedian.network.setup import init_peers

__all__ = ["NoAgreement", "NoMajority", "Peer", "RoundFailed", "RoundResult", "init_peers"]
