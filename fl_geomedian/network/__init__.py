"""Serverless aggregation, in which peer processes talk over mutually authenticated connections."""

from fl_geomedian.network.peer import Peer
from fl_geomedian.network.result import NoAgreement, NoMajority, RoundFailed, RoundResult
from fl_geomedian.network.setup import init_peers

__all__ = ["NoAgreement", "NoMajority", "Peer", "RoundFailed", "RoundResult", "init_peers"]
