"""The geometric median, found by the nodes as peers on a graph."""

from collections.abc import Iterable
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid

from fl_geomedian.flower.geomedian import GeoMedian
from fl_geomedian.flower.peer_aggregator import PeerAggregator
from fl_geomedian.peers.seating import Seating, TopologyLike


class PeerGeoMedian(GeoMedian):
    """Aggregate by primal-dual homotopy smoothing over a graph of the nodes.

    The peers are simulated on the server, which therefore sees every update. Takes the arguments
    of `GeoMedian`, and the keywords below.

    Parameters
    ----------
    topology : name, graph or function (default: "ring")
        A name from `make_graph`; a graph on the node ids, or on 0 to n - 1 for the nodes in the
        order of their ids; or a function from the ids that take part to such a graph.
    max_exchanges : int, optional
        As in `peer_median`.

    References
    ----------
    Wei, Yu, Ling and Neely, NeurIPS 2018.
    """

    def __init__(
        self,
        *args: Any,
        topology: TopologyLike = "ring",
        max_exchanges: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self._seating = Seating(topology)
        options = self._rounds.aggregator.options
        self._rounds.aggregator = PeerAggregator(options, self._seating, max_exchanges)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample nodes as FedAvg does, and seat any new ones on the graph."""
        messages = super().configure_train(server_round, arrays, config, grid)
        self._seating.admit(grid.get_node_ids())
        return messages
