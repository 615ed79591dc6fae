"""The geometric median, found by the nodes as peers on a graph."""

import secrets
from dataclasses import asdict
from typing import Any, Literal

from flwr.app import Message

from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.checks.names import check_name
from fl_geomedian.flower.messages.geomedian import GeoMedian
from fl_geomedian.flower.messages.grids import is_simulated
from fl_geomedian.flower.messages.mod import IN_PROCESS, ORDER_RECORD, Order
from fl_geomedian.flower.messages.session import MessageWatcher
from fl_geomedian.flower.run.overrides import Call
from fl_geomedian.network.terms import Terms
from fl_geomedian.peers.placement import Placement, TopologyLike
from fl_geomedian.peers.rule import PeerAggregator, check_peer_options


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
        options = self._rounds.options
        on_nodes = check_name(mode, ("in-process", "nodes"), "mode") == "nodes"
        self._placement = Placement(topology)
        self._terms = Terms(method, options.tol, max_exchanges, edge_cap)
        timeout = read_positive(peer_timeout, "peer_timeout")
        if on_nodes:
            check_peer_options(options)
            if self.fraction_train < 1 or options.weighting != "equal":
                raise ValueError('mode="nodes" needs fraction_train=1.0 and weighting="equal"')
            self._geomedian = _NodesWatcher(self._geomedian, self._placement, self._terms, timeout)
        elif method != "pds":
            raise ValueError('in process, the method "relay" is just GeoMedian: use mode="nodes"')
        else:
            self._rounds.aggregator = PeerAggregator(
                options, self._placement, max_exchanges, edge_cap
            )


class _NodesWatcher(MessageWatcher):
    """Adds the order for `peer_mod` to whatever messages the strategy or a subclass sends."""

    def __init__(
        self, plain: MessageWatcher, placement: Placement, terms: Terms, timeout: float
    ) -> None:
        super().__init__(plain.rounds, plain.caveats)
        self._placement, self._terms, self._timeout = placement, terms, timeout

    def configure_train(self, call: Call) -> list[Message]:
        if is_simulated(call["grid"]):
            raise ValueError(
                'mode="nodes" would deadlock here: simulated nodes take turns, and peers wait for '
                f"each other. {IN_PROCESS}"
            )
        if self.rounds.options.node_weights is not None:
            raise ValueError('with mode="nodes", weights come from peer.toml, not node_weights')
        messages = super().configure_train(call)
        if messages:
            order = Order(
                session=secrets.token_hex(16),
                topology=self._placement.whole(sorted(m.metadata.dst_node_id for m in messages)),
                keys=list(self.rounds.plan.measured),
                deltas=self.rounds.options.deltas,
                timeout=self._timeout,
                terms=asdict(self._terms),
            )
            for message in messages:
                message.content[ORDER_RECORD] = order.to_record()
        return messages
