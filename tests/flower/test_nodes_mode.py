"""What the server learns in `mode="nodes"`: a true report, and no update that a node withholds."""

import json
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict

from fl_geomedian import geometric_median
from fl_geomedian.experiments.grids import allow_messages
from fl_geomedian.flower import PeerGeoMedian, peer_mod
from fl_geomedian.flower.messages.mod import ORDER_RECORD
from fl_geomedian.flower.messages.peer_reports import REPORT_RECORD
from tests.support.peers import network

UPDATES = np.random.default_rng(0).normal(size=(4, 50))
UPDATES[0] = 1e6
PEERS_ONLY = {"peers-only": True}


def train(message, context):
    arrays = ArrayRecord({"w": Array(UPDATES[context.node_id - 1])})
    content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)


def replies_to(strategy, folder, node_config=None, change_order=None):
    configs = network(folder, nx.complete_graph(4), tolerate=1)

    def call(message):
        node, content = message.metadata.dst_node_id, RecordDict(dict(message.content))
        order = json.loads(content[ORDER_RECORD]["order"]) | (change_order or {})
        content[ORDER_RECORD] = ConfigRecord({"order": json.dumps(order)})
        own = {"peer-config": str(configs[node - 1])} | (node_config or {})
        return peer_mod(
            Message(content, node, "train"), Context(1, node, own, RecordDict(), {}), train
        )

    allow_messages()
    grid = SimpleNamespace(get_node_ids=lambda: range(1, 5))
    start = ArrayRecord({"w": Array(np.zeros(50))})
    with ThreadPoolExecutor(4) as pool:
        replies = pool.map(call, strategy.configure_train(1, start, ConfigRecord(), grid))
    return sorted(replies, key=lambda reply: reply.metadata.src_node_id)


@pytest.mark.parametrize("method", ["pds", "relay"])
@pytest.mark.parametrize("lie", ["none", "malformed", "distance", "name"])
def test_the_report_gives_the_attackers_true_distance(tmp_path, method, lie):
    strategy = PeerGeoMedian(mode="nodes", method=method)
    replies = replies_to(strategy, tmp_path)
    record = replies[0].content[REPORT_RECORD]
    stated = json.loads(record["report"])
    lies = {
        "malformed": {"distances": 3},
        "distance": {"distances": {"peer-0": 0.0}, "suspects": {"peer-1": "it is far"}},
        "name": {"name": "peer-1"},
    }
    record["report"] = json.dumps(stated | lies.get(lie, {}))
    strategy.aggregate_train(1, replies)
    report = strategy.reports[1]
    attacker = "peer-0" if lie in ("malformed", "name") else 1
    assert report.distances[attacker] == pytest.approx(1e6 * 50**0.5, rel=1e-3)
    assert report.shares[attacker] < 1e-4 and list(report.suspects) == [attacker]


@pytest.mark.parametrize("keys", [["w"], []])
def test_a_peers_only_node_returns_the_median_whatever_keys_the_server_names(tmp_path, keys):
    strategy = PeerGeoMedian(mode="nodes", method="relay")
    median = geometric_median(UPDATES).median
    for reply in replies_to(strategy, tmp_path, PEERS_ONLY, {"keys": keys}):
        assert reply.content["arrays"]["w"].numpy() == pytest.approx(median, abs=1e-3)


@pytest.mark.parametrize("kind", ["train", "train.custom", "evaluate", "query"])
def test_a_peers_only_node_gives_no_arrays_to_another_strategy(kind):
    allow_messages()
    message = Message(RecordDict(), 2, kind)
    refused = peer_mod(message, Context(1, 2, PEERS_ONLY, RecordDict(), {}), train)
    assert "does not send its own arrays" in refused.error.reason
    assert peer_mod(message, Context(1, 2, {}, RecordDict(), {}), train).has_content()
