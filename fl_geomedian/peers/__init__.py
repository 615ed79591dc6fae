"""The median over a graph of peers: `fl_geomedian.peer_median`, and graphs to run it on."""

from fl_geomedian.peers.graphs import make_graph, mixing_matrix, paper_graph

__all__ = ["make_graph", "mixing_matrix", "paper_graph"]
