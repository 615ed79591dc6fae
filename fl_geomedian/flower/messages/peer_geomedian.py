"""The geometric median, found by the nodes as peers on a graph."""

import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, Literal

from flwr.app import Message

from fl_geomedian.aggregate.node_options import NodeWeights
from fl_geomedian.aggregate.options import NAMES, Average, Weighting
from fl_geomedian.checks import combinations
from fl_geomedian.checks.arguments import read_positive
from fl_geomedian.checks.names import check_name
from fl_geomedian.flower.messages.geomedian import GeoMedian
from fl_geomedian.flower.messages.grids import is_simulated
from fl_geomedian.flower.messages.mod import IN_PROCESS, ORDER_RECORD, Order
from fl_geomedian.flower.messages.peer_reports import peers_report
from fl_geomedian.network.terms import Terms
from fl_geomedian.peers.filter_rule import rule_of_peers
from fl_geomedian.peers.placement import Placement, TopologyLike

_OWN_OPTIONS = ("topology", "mode", "max_exchanges", "method", "edge_cap", "peer_timeout")


class PeerGeoMedian(GeoMedian):
    """Aggregate by primal-dual homotopy smoothing over a graph of the nodes.

    It takes the arguments of `FedAvg` and of `GeoMedian`, and the options below.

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
        defence: str | None = None,
        validation_loss: Callable[[Any], float] | None = None,
        node_sizes: Mapping[Any, float] | None = None,
        num_malicious_nodes: int = 0,
        weighting: Weighting | None = None,
        weight_cap: float = 2.0,
        node_weights: NodeWeights | None = None,
        trusted_nodes: Iterable[Any] = (),
        min_good_replies: int | None = None,
        max_failed_rounds: int | None = None,
        max_staleness: int = 0,
        metrics: Average = "median",
        max_reports: int = 10_000,
        deltas: bool = False,
        trained_keys: str | Iterable[Any] | None = None,
        exclude: str | Iterable[Any] = (),
        per_layer: bool = False,
        lora: bool = False,
        lora_scale: float | Callable[[int], float] = 1.0,
        spectral_filter: bool | None = None,
        pre_aggregators: str | Sequence[str] | None = None,
        bucket_size: int = 2,
        seed: int = 0,
        tol: float = 1e-6,
        max_iterations: int = 300,
        **kwargs: Any,
    ) -> None:
        given = locals()
        keywords = {name: given[name] for name in NAMES} | kwargs
        super().__init__(*args, **keywords)
        session, options = self._geomedian, self._coordinator.options
        session.extra_options = {name: given[name] for name in _OWN_OPTIONS}
        self._on_nodes = check_name(mode, ("in-process", "nodes"), "mode") == "nodes"
        self._placement = Placement(topology)
        self._terms = Terms(method, options.tol, max_exchanges, edge_cap)
        self._timeout = read_positive(peer_timeout, "peer_timeout")
        self._check_combination()
        if self._on_nodes:
            session.prepare_messages = self._add_order
            session.coordinator.revise_report = peers_report
        else:
            session.coordinator.rule = rule_of_peers(
                options, self._placement, max_exchanges, edge_cap
            )

    def _check_combination(self) -> None:
        own = {
            "PeerGeoMedian": True,
            "max_exchanges": self._terms.max_exchanges,
            "edge_cap": self._terms.edge_cap,
            combinations.ON_NODES: self._on_nodes,
            combinations.IN_PROCESS: not self._on_nodes,
            combinations.RELAY: self._terms.method == "relay",
            combinations.SAMPLING: self.fraction_train < 1,
        }
        combinations.check_combination(self._coordinator.options.features() | own)

    def _add_order(self, grid: Any, messages: list[Message]) -> None:
        """Add the order for `peer_mod` to whatever messages the strategy or a subclass sends."""
        if is_simulated(grid):
            raise ValueError(
                'mode="nodes" would deadlock here: simulated nodes take turns, and peers wait for '
                f"each other. {IN_PROCESS}"
            )
        self._check_combination()  # The user may have set node_weights since.
        baseline = self._geomedian.baseline
        if not messages or baseline is None:
            return
        order = Order(
            session=secrets.token_hex(16),
            topology=self._placement.whole(sorted(m.metadata.dst_node_id for m in messages)),
            keys=baseline.schema.in_distance,
            deltas=baseline.deltas,
            timeout=self._timeout,
            terms=asdict(self._terms),
        )
        for message in messages:
            message.content[ORDER_RECORD] = order.to_record()
