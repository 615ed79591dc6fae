"""The geometric median over a graph of peers, and graphs to run `fl_geomedian.peer_median` on."""

from fl_geomedian.peers.graphs import make_graph, mixing_matrix, paper_graph

__all__ = ["make_graph", "mixing_matrix", "paper_graph"]
