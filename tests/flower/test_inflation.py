"""Small uploads that stand for large replies, on Flower's real Grid, handlers and state."""

import hashlib
import json
import tracemalloc
from unittest.mock import Mock

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.proto.message_pb2 import ObjectTree

from fl_geomedian.flower import GeoMedian
from fl_geomedian.flower.messages.inflation import TooLarge, check_inflation, inflated_size
from fl_geomedian.flower.messages.internals import Connection
from fl_geomedian.flower.messages.pulling import guarded
from tests.support.apps import notices
from tests.support.fuzz_uploads import content
from tests.support.superlink import SuperLink, Upload

MIB = 2**20


class Crafted:
    """An upload that is written object by object. Each method returns the new object's id."""

    def __init__(self):
        self.objects = {}

    def add(self, kind, children, body):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        data = f"{kind} {','.join(children)} {len(body)}\0".encode() + body
        object_id = hashlib.sha256(data).hexdigest()
        self.objects[object_id] = data
        return object_id

    def chunk(self, size=100_000):
        return self.add("ArrayChunk", [], b"\1" * size)

    def array(self, child, times=1, index=0, shape=1):
        body = {"dtype": "uint8", "shape": [shape], "stype": "numpy.ndarray"}
        return self.add("Array", [child], body | {"arraychunk_ids": [index] * times})

    def record(self, child, times=1, kind="ArrayRecord"):
        return self.add(kind, [child], {str(key): child for key in range(times)})

    def records(self, child, times=1):
        return self.record(child, times, "RecordDict")

    def reply(self, build, asked):
        upload = Upload(Message(content(np.ones(3)), reply_to=asked))
        body = upload.objects[upload.tree.object_id].partition(b"\0")[2]
        root = self.add("Message", [build(self)], body)
        parts = [ObjectTree(object_id=key) for key in self.objects if key != root]
        upload.tree, upload.objects = ObjectTree(object_id=root, children=parts), self.objects
        upload.header.metadata.message_id = root
        return upload


def repeated(chunks=1, arrays=1, records=1, size=100_000, index=0):
    return lambda c: c.records(c.record(c.array(c.chunk(size), chunks, index), arrays), records)


def distinct_arrays_of_one_chunk(c):
    arrays = [c.array(c.chunk(), 100, shape=shape) for shape in range(20)]
    return c.records(c.add("ArrayRecord", arrays, dict(enumerate(arrays))))


def nested_arrays(c, depth=40):
    """Flower takes an array for a chunk, so each level would double the size."""
    child = c.chunk()
    for _ in range(depth):
        child = c.array(child, 2)
    return c.records(c.record(child))


def unnamed_child(c):
    small, large = c.array(c.chunk()), c.array(c.chunk(), 2000)
    return c.records(c.add("ArrayRecord", [small, large], {"0": small}))


def child_of_a_leaf(c):
    return c.records(c.add("MetricRecord", [c.array(c.chunk(), 2000)], b""))


TOO_LARGE, MALFORMED = "would inflate to", "cannot be decoded"
BOMBS = {
    "chunks": (repeated(chunks=2000), TOO_LARGE),
    "negative indices": (repeated(chunks=2000, index=-1), TOO_LARGE),
    "arrays": (repeated(arrays=2000), TOO_LARGE),
    "records": (repeated(records=2000), TOO_LARGE),
    "a few on each level": (repeated(13, 13, 13), TOO_LARGE),
    "empty arrays": (repeated(arrays=1000, records=1000, size=0), TOO_LARGE),
    "distinct arrays": (distinct_arrays_of_one_chunk, TOO_LARGE),
    "metrics": (lambda c: c.records(c.add("MetricRecord", [], b"\1" * 100_000), 2000), TOO_LARGE),
    "nested arrays": (lambda c: nested_arrays(c, 11), MALFORMED),
    "unnamed child": (unnamed_child, MALFORMED),
    "child of a leaf": (child_of_a_leaf, MALFORMED),
    "array for content": (lambda c: c.array(c.chunk(), 2000), MALFORMED),
    "nested JSON": (lambda c: c.add("RecordDict", [], b"[" * 100_000), MALFORMED),
}


def pull_one(link, build):
    """The reply that the guard makes of a crafted upload, and the peak memory of that poll."""
    with link.running():
        grid, node = guarded(link.grid), link.nodes[0]
        message_ids = grid.push_messages([Message(content(np.ones(3)), node, "train")])
        link.send(node, Crafted().reply(build, *link.inbox(node)))
        tracemalloc.start()
        try:
            [reply] = grid.pull_messages(message_ids)
            return reply, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("name", BOMBS)
def test_a_bomb_is_refused_before_it_is_inflated(name):
    build, reason = BOMBS[name]
    reply, peak = pull_one(SuperLink(1), build)
    assert reason in reply.error.reason
    assert peak < 8 * MIB


def test_repetition_within_the_limit_is_inflated():
    reply, _ = pull_one(SuperLink(1), repeated(2, 3, 4))
    sizes = [len(array.data) for record in reply.content.values() for array in record.values()]
    assert sizes == [200_000] * 12


def test_a_deep_tree_is_not_downloaded():
    link = SuperLink(1)
    link.client.PullObject = Mock(wraps=link.client.PullObject)
    reply, _ = pull_one(link, lambda c: nested_arrays(c, 2000))
    assert MALFORMED in reply.error.reason and link.client.PullObject.call_count == 5


def test_the_limit_is_the_documented_one():
    link = SuperLink(1)
    with link.running():
        asked = Message(content(np.ones(3)), link.nodes[0], "train")
        upload = Crafted().reply(repeated(5, 6, 7), asked)
    root, objects, read_head = (
        upload.tree.object_id,
        upload.objects,
        Connection(link.grid).read_head,
    )
    size = inflated_size(root, objects, read_head)
    assert size == pytest.approx(5 * 6 * 7 * 100_000, rel=1e-3)
    least_model = -(-(size - 2 * sum(map(len, objects.values())) - 16 * MIB) // 4)
    check_inflation(root, objects, least_model, read_head)
    with pytest.raises(TooLarge):
        check_inflation(root, objects, least_model - 1, read_head)


@pytest.mark.parametrize("stage", ["train", "evaluate", "late"])
def test_a_bomb_costs_only_its_senders_reply(stage, caplog):
    link, delayed = SuperLink(5), []
    attacker = link.nodes[0]

    def reply():
        for node in link.nodes:
            for message in link.inbox(node):
                model = message.content["arrays"]["0"].numpy()
                if model[0] == 1 and delayed:
                    link.send(attacker, Crafted().reply(repeated(2000), delayed.pop()))
                if node == attacker and stage == "late":
                    delayed.append(message)
                elif node == attacker and stage == message.metadata.message_type:
                    link.send(node, Crafted().reply(repeated(2000), message))
                else:
                    link.send(node, Upload(Message(content(model + 1), reply_to=message)))

    strategy = GeoMedian(
        max_staleness=2 * (stage == "late"), fraction_evaluate=float(stage == "evaluate")
    )
    with link.running(reply):
        result = strategy.start(link.grid, ArrayRecord([np.zeros(3)]), 2, timeout=30)
    assert result.arrays["0"].numpy() == pytest.approx(2)
    if stage == "evaluate":
        assert result.evaluate_metrics_clientapp[2]["geomedian-accepted"] == 4
        assert notices(caplog, "reply-dropped", naming=TOO_LARGE)
    else:
        [(node, reason)] = strategy.reports[2].dropped.items()
        assert node == attacker and TOO_LARGE in reason


def tied_weights():
    return [np.random.default_rng(0).random(3 * MIB)] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "trained"),
    [
        (list, tied_weights),
        (lambda: [np.zeros(3)], lambda: [np.zeros(3), *[np.zeros(MIB // 8)] * 15]),
        (lambda: [np.zeros(MIB // 8, "f2")] * 40, lambda: [np.ones(MIB // 8)] * 40),
    ],
    ids=["48 MiB from an empty model", "new arrays of zeros", "equal float64 arrays for float16"],
)
def test_a_first_round_may_change_the_layout(start, trained):
    link, arrays = SuperLink(3), trained()
    body = RecordDict({"arrays": ArrayRecord(arrays), "metrics": MetricRecord({"num-examples": 1})})

    def reply():
        for node in link.nodes:
            for message in link.inbox(node):
                link.send(node, Upload(Message(body, reply_to=message)))

    strategy = GeoMedian(fraction_evaluate=0.0)
    with link.running(reply):
        result = strategy.start(link.grid, ArrayRecord(start()), 1, timeout=30)
    assert not strategy.reports[1].dropped
    for got, expected in zip(result.arrays.to_numpy_ndarrays(), arrays, strict=True):
        assert np.allclose(got, expected)
