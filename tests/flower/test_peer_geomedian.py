from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from flwr.app import ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from fl_geomedian import geometric_median
from fl_geomedian.experiments import AttackGrid
from fl_geomedian.experiments.grids import allow_messages
from fl_geomedian.flower import PeerGeoMedian, peer_mod
from tests.support.apps import record
from tests.support.peers import network
from tests.support.replies import FAULTS, grid_with, honest, initial, step, vector


@pytest.mark.parametrize(
    ("topology", "parts"),
    [
        ("ring", 1),
        (nx.cycle_graph(7), 2),
        (nx.path_graph([3, 1, 2, 4, 5, 6, 7]), 3),
        (nx.cycle_graph, 1),
        (lambda ids: nx.star_graph(len(ids) - 1), 1),
    ],
)
def test_dropouts_that_split_the_graph_leave_the_median_of_the_rest(topology, parts):
    strategy = PeerGeoMedian(topology=topology)
    result = strategy.start(grid_with(FAULTS["error"], hostile=(1, 5)), initial(), 1)
    expected = geometric_median([step(node) for node in (2, 3, 4, 6, 7)]).median
    assert vector(result.arrays) == pytest.approx(expected, abs=1e-6)
    metrics = result.train_metrics_clientapp[1]
    assert metrics["geomedian-parts"] == parts
    assert metrics["geomedian-bytes"] > metrics["geomedian-exchanges"] * 8 * 16 * 8 > 0
    assert 0 < metrics["geomedian-disagreement"] < 1e-6


@pytest.mark.parametrize(
    ("topology", "words"), [("rign", "'ring'"), (nx.DiGraph([(0, 1)]), "directed"), (3, "graph")]
)
def test_a_bad_topology_fails_at_construction(topology, words):
    with pytest.raises((ValueError, TypeError), match=words):
        PeerGeoMedian(topology=topology)


def test_the_mode_on_nodes_fails_at_once_in_simulation():
    grid = AttackGrid(grid_with(), "nan", byzantine=1)
    with pytest.raises(ValueError, match='mode="in-process"'):
        PeerGeoMedian(mode="nodes").start(grid, initial(), 1)


def through_the_mod(tmp_path, reply, start, **options):
    configs, app = network(tmp_path, nx.complete_graph(5)), ClientApp(mods=[peer_mod])
    app.train()(lambda message, context: Message(reply(message), reply_to=message))

    def call(message):
        node = message.metadata.dst_node_id
        own = Message(RecordDict(dict(message.content)), node, "train")
        return app(own, Context(1, node, {"peer-config": str(configs[node - 1])}, RecordDict(), {}))

    allow_messages()
    strategy = PeerGeoMedian(mode="nodes", **options)
    grid = SimpleNamespace(get_node_ids=lambda: range(1, 6))
    with ThreadPoolExecutor(5) as pool:
        answers = list(pool.map(call, strategy.configure_train(1, start, ConfigRecord(), grid)))
    return *strategy.aggregate_train(1, answers), answers


@pytest.mark.parametrize(
    "options", [{"topology": nx.star_graph(4)}, {"method": "relay"}, {"edge_cap": "auto"}]
)
def test_with_the_mod_the_server_gets_the_median_from_every_node(tmp_path, options):
    arrays, metrics, answers = through_the_mod(tmp_path, honest, initial(), **options)
    expected = geometric_median([step(node) for node in range(1, 6)]).median
    for own in [arrays, *(answer.content["arrays"] for answer in answers)]:
        assert vector(own) == pytest.approx(expected, abs=1e-6)
    assert (metrics["geomedian-missing"], arrays["count"].numpy()) == (0, 1)


@pytest.mark.slow
def test_with_the_mod_a_long_model_goes_by_a_few_sums(tmp_path):
    updates = np.random.default_rng(0).standard_normal((5, 10**6), dtype=np.float32)

    def reply(message):
        own = {"w": updates[message.metadata.dst_node_id - 1]}
        return RecordDict({"arrays": record(own), "metrics": MetricRecord({"num-examples": 1})})

    arrays, metrics, _ = through_the_mod(tmp_path, reply, record({"w": np.zeros(10**6, "f4")}))
    central = geometric_median(updates, tol=1e-9)
    assert np.linalg.norm(arrays["w"].numpy() - central.median) < 1e-5 * central.distances.min()
    assert metrics["geomedian-certified"] and metrics["geomedian-node-bytes"] < 5 * 4e6


def test_the_mod_takes_a_subset_complex_numbers_and_a_mask(tmp_path):
    mask = np.array([0, -np.inf])

    def reply(message):
        own = {"z": np.complex64([message.metadata.dst_node_id * 1j]), "mask": mask}
        return RecordDict({"arrays": record(own), "metrics": MetricRecord({"num-examples": 1})})

    start = record({"z": np.zeros(1, "c8"), "mask": mask, "private": np.zeros(2)})
    arrays, _, answers = through_the_mod(tmp_path, reply, start, method="relay")
    for own in [arrays, *(answer.content["arrays"] for answer in answers)]:
        assert {key: a.numpy().tolist() for key, a in own.items()} == {"z": [3j], "mask": [*mask]}
