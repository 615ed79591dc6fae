"""The geometric median, found by the nodes as peers on a graph."""

import secrets
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, Literal

from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid

from fl_geomedian.flower.geomedian import GeoMedian
from fl_geomedian.flower.mod import IN_PROCESS, ORDER_RECORD, Order
from fl_geomedian.flower.peer_aggregator import PeerAggregator, check_peer_options
from fl_geomedian.network.terms import Terms
from fl_geomedian.peers.seating import Seating, TopologyLike
from fl_geomedian.updates.arguments import read_positive
from fl_geomedian.updates.names import check_name

_SIMULATING_GRIDS = {"InMemoryGrid", "LocalGrid"}


class PeerGeoMedian(GeoMedian):
    """Aggregate by primal-dual homotopy smoothing over a graph of the nodes.

    Takes the arguments of `GeoMedian`, and the keywords below.

    Parameters
    ----------
    topology : name, graph or function (default: "ring")
        A name from `make_graph`; a graph on the node ids, or on 0 to n - 1 for the nodes in the
        order of their ids; or a function from the ids that take part to such a graph. With
        `mode="nodes"`, the graph's k-th node is the k-th peer of `peer.toml`.
    mode : "in-process" or "nodes" (default: "in-process")
        Simulate the peers on the server, which therefore sees every update; or have SuperNodes
        with `peer_mod` aggregate over their own connections, and take the median of their results.
    max_exchanges, edge_cap
        As in `peer_median`.
    method, peer_timeout
        For `mode="nodes"`: the `method` and `timeout` of `Peer`.

    References
    ----------
    Wei, Yu, Ling and Neely, NeurIPS 2018.
    """

    def __init__(
        self,
        *args: Any,
        topology: TopologyLike = "ring",
        mode: Literal["in-process", "nodes"] = "in-process",
        max_exchanges: int | None = None,
        method: str = "pds",
        edge_cap: float | str | None = None,
        peer_timeout: float = 60.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        options = self._rounds.aggregator.options
        self._on_nodes = check_name(mode, ("in-process", "nodes"), "mode") == "nodes"
        self._seating = Seating(topology)
        self._terms = Terms(method, options.tol, max_exchanges, edge_cap)
        self._timeout = read_positive(peer_timeout, "peer_timeout")
        if self._on_nodes:
            check_peer_options(options)
            if self.fraction_train < 1 or options.weighting != "equal":
                raise ValueError('mode="nodes" needs fraction_train=1.0 and weighting="equal"')
        elif method != "pds":
            raise ValueError('in process, the method "relay" is just GeoMedian: use mode="nodes"')
        else:
            self._rounds.aggregator = PeerAggregator(
                options, self._seating, max_exchanges, edge_cap
            )

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Sample nodes as FedAvg does, and seat them on the graph or hand it out."""
        if self._on_nodes and _simulates(grid):
            raise ValueError(
                'mode="nodes" would deadlock here: simulated nodes take turns, and peers wait for '
                f"each other. {IN_PROCESS}"
            )
        messages = list(super().configure_train(server_round, arrays, config, grid))
        if not self._on_nodes:
            self._seating.admit(grid.get_node_ids())
            return messages
        aggregator = self._rounds.aggregator
        order = Order(
            session=secrets.token_hex(16),
            topology=self._seating.whole(sorted(m.metadata.dst_node_id for m in messages)),
            keys=aggregator.plan.measured,
            deltas=aggregator.options.deltas,
            timeout=self._timeout,
            terms=asdict(self._terms),
        )
        for message in messages:
            message.content[ORDER_RECORD] = order.to_record()
        return messages


def _simulates(grid: object) -> bool:
    if _SIMULATING_GRIDS & {kind.__name__ for kind in type(grid).__mro__}:
        return True
    return any(isinstance(inner, Grid) and _simulates(inner) for inner in vars(grid).values())
