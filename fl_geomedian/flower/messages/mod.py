"""A ClientApp mod with which SuperNodes aggregate among themselves, as the server instructs."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from flwr.app import ConfigRecord, Context, Error, Message

from fl_geomedian.flower.messages.peer_reports import REPORT_RECORD, report_record
from fl_geomedian.flower.messages.records import data_of, to_record
from fl_geomedian.flower.round.arrays import read_model
from fl_geomedian.model.complex_pairs import as_pairs, from_pairs
from fl_geomedian.network.config import read_config
from fl_geomedian.network.peer import Node
from fl_geomedian.network.result import RoundFailed
from fl_geomedian.network.terms import Terms
from fl_geomedian.peers.graphs import Graph, make_graph, numbered

ORDER_RECORD = "geomedian-peers"
CONFIG_KEY = "peer-config"
PEERS_ONLY_KEY = "peers-only"
IN_PROCESS = 'In simulation, use the in-process mode: PeerGeoMedian(mode="in-process").'
_MOD_FAILED = 6  # This is Flower's error code for a mod's unmet precondition.


@dataclass(frozen=True)
class Order:
    """The server's instructions for a round. Peer k is the k-th of `peer.toml`, sorted by name."""

    session: str  # It is new in each round, so that old signatures cannot be replayed.
    topology: str | list[list[int]]  # This is a graph's name, or its edges.
    keys: list[str]  # The peers aggregate these arrays.
    deltas: bool
    timeout: float
    terms: dict[str, Any]

    def to_record(self) -> ConfigRecord:
        """Encode the instructions for a train message."""
        return ConfigRecord({"order": json.dumps(asdict(self))})

    def graph(self, peers: int) -> Graph:
        """Build the graph over all peers in the node's config."""
        if isinstance(self.topology, str):
            return make_graph(self.topology, peers)
        graph: Graph = nx.empty_graph(peers)
        graph.add_edges_from((a, b) for a, b in self.topology)
        if len(graph) != peers:
            raise ValueError(
                f"the server's graph has {len(graph)} nodes, but there are {peers} peers"
            )
        return numbered(graph)[0]


def peer_mod(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """Train, then reply with the peers' median in place of this node's own update.

    It acts only on messages from `PeerGeoMedian(mode="nodes")`. The node's config must give the
    path of its `peer.toml` as `peer-config`. If it also sets `peers-only=true`, the only arrays
    that the node sends to the server are those of a result that the peers have certified.
    """
    peers_only = context.node_config.get(PEERS_ONLY_KEY, False)
    if not isinstance(peers_only, bool):
        reason = f"{PEERS_ONLY_KEY} in the node's config must be true or false, without quotes"
        return Message(Error(_MOD_FAILED, reason), reply_to=message)
    if ORDER_RECORD not in message.content.config_records:
        remedy = 'The server must use PeerGeoMedian(mode="nodes")'
        if peers_only and message.metadata.message_type.partition(".")[0] == "train":
            return _refusal(message, remedy)
        reply = call_next(message, context)
        if peers_only and reply.has_content() and reply.content.array_records:
            return _refusal(message, remedy)
        return reply
    order = Order(**json.loads(str(message.content.pop(ORDER_RECORD)["order"])))
    if CONFIG_KEY not in context.node_config:
        reason = f"the node's config has no {CONFIG_KEY!r}, the path of its peer.toml. {IN_PROCESS}"
        return Message(Error(_MOD_FAILED, reason), reply_to=message)
    config = read_config(Path(str(context.node_config[CONFIG_KEY])))
    config = replace(config, graph=order.graph(len(config.members)))
    sent = read_model(data_of(next(iter(message.content.array_records.values()))))
    reply = call_next(message, context)
    if reply.has_error():
        return reply
    arrays = next(iter(reply.content.array_records.values()))
    trained = read_model(data_of(arrays))
    # Arrays that the server's model lacks go to the server as they are, until it adopts them.
    keys = [key for key in order.keys if key in trained and trained[key].shape == sent[key].shape]
    if peers_only and len(reply.content.array_records) > 1:
        return _refusal(message, "The ClientApp's reply must hold only one ArrayRecord")
    if not keys and not peers_only:
        return reply
    # The peers' iteration starts from zero, so they aggregate the changes and not the models.
    update, starts = {}, {}
    for key in keys:
        starts[key] = np.zeros((), sent[key].dtype) if order.deltas else sent[key]
        wide = np.promote_types(sent[key].dtype, np.float32)
        update[key] = as_pairs(np.asarray(np.subtract(trained[key], starts[key], dtype=wide)))
    # The server chooses `order.keys`, so it could otherwise ask for any array as it is.
    other_keys = [key for key in trained if key not in keys] if peers_only else []
    update |= {key: as_pairs(trained[key]) for key in other_keys}
    try:
        with Node(config, Terms(**order.terms), order.timeout, order.session, None) as node:
            result = node.aggregate(update)
    except RoundFailed as error:
        return Message(Error(_MOD_FAILED, str(error)), reply_to=message)
    if peers_only and not result.certified:
        return _refusal(message, "The peers certified no result, and its estimate may reveal them")
    for key in other_keys:
        values = result.median[key]
        is_complex = trained[key].dtype.kind == "c"
        arrays.update(to_record({key: from_pairs(values) if is_complex else np.asarray(values)}))
    for key in keys:
        change = result.median[key]
        values = starts[key] + (from_pairs(change) if sent[key].dtype.kind == "c" else change)
        # The reply keeps the wider dtype, and leaves any rounding to the server.
        dtype = np.promote_types(sent[key].dtype, trained[key].dtype)
        arrays.update(to_record({key: np.asarray(values, dtype)}))
    for metrics in reply.content.metric_records.values():
        metrics["geomedian-converged"] = int(result.converged)
        metrics["geomedian-certified"] = int(result.certified)
        metrics["geomedian-exchanges"] = result.exchanges
        metrics["geomedian-node-bytes"] = result.bytes_sent
        metrics["geomedian-missing"] = len(result.missing)
    reply.content[REPORT_RECORD] = report_record(config.members[config.me].name, result.report)
    return reply


def _refusal(message: Message, detail: str) -> Message:
    reason = f"this node has {PEERS_ONLY_KEY}=true, so it does not send its own arrays. {detail}"
    return Message(Error(_MOD_FAILED, reason), reply_to=message)
