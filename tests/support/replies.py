"""A small model, honest replies to it, and every way we know of to spoil one."""

import io

import numpy as np
from flwr.app import Array, ArrayRecord, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from fl_geomedian.experiments import LocalGrid
from fl_geomedian.flower.messages.records import to_record


def initial():
    return to_record(
        {"w": np.zeros((3, 4), "f4"), "b": np.zeros(4, "f4"), "count": np.array(0, "i8")}
    )


def step(node):
    return 1 + 0.1 * np.random.default_rng(node).normal(size=16)


def vector(arrays):
    return np.concatenate([arrays[key].numpy().ravel() for key in ("w", "b")])


def honest(message):
    node, arrays = message.metadata.dst_node_id, message.content["arrays"]
    content = RecordDict({"metrics": MetricRecord({"num-examples": 10, "loss": 1 + node / 100})})
    if message.metadata.message_type == "train":
        new = (vector(arrays) + step(node)).astype("f4")
        count = np.array(arrays["count"].numpy() + 1, "i8")
        content["arrays"] = to_record({"w": new[:12].reshape(3, 4), "b": new[12:], "count": count})
    return content


def grid_with(spoil=None, hostile=(1,), nodes=7):
    """Hostile nodes pass their reply through `spoil`. Node 1 replies first."""
    app = ClientApp()

    def answer(message, context):
        content = honest(message)
        if spoil and context.node_id in hostile:
            if "arrays" not in content and spoil not in METRIC_FAULTS.values():
                return Message(content, reply_to=message)
            outcome = spoil(content)
            content = outcome if isinstance(outcome, Error) else content
        return Message(content, reply_to=message)

    app.train()(answer)
    app.evaluate()(answer)

    class Ordered(LocalGrid):
        def send_and_receive(self, messages, *, timeout=None):
            return super().send_and_receive(sorted(messages, key=lambda m: m.metadata.dst_node_id))

    return Ordered(app, nodes)


def saved(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def forged(text):
    return b"\x93NUMPY\x01\x00" + len(text).to_bytes(2, "little") + text.encode() + bytes(48)


GOOD = saved(np.ones((3, 4), "f4"))
BAD_BYTES = {
    "wrong shape": saved(np.ones((4, 3), "f4")),
    "broadcastable shape": saved(np.ones(1, "f4")),
    "corrupt": b"junk" * 50,
    "empty": b"",
    "cut": GOOD[:-5],
    "cut header": GOOD[:30],
    "padded": GOOD + b"x",
    "forged size": forged("{'descr': '<f4', 'fortran_order': False, 'shape': (10000000000000,)}"),
    "negative size": forged("{'descr': '<f4', 'fortran_order': False, 'shape': (-3, -4)}"),
    "nested header": forged("(" * 3000),
    "endless header": b"\x93NUMPY\x02\x00\xff\xff\xff\xff",
    "strings": saved(np.full((3, 4), "x")),
    "pickle": saved(np.full((3, 4), None)),
    "complex": saved(np.ones((3, 4), complex)),
    "nan": saved(np.full((3, 4), np.nan, "f4")),
    "infinity": saved(np.full((3, 4), -np.inf, "f4")),
    "beyond float32": saved(np.full((3, 4), 1e300)),
}


def put(record, key, value):
    return lambda content: content[record].update({key: value})


def raw(data, stype="numpy.ndarray"):
    return put("arrays", "w", Array("float32", (3, 4), stype, data))


ARRAY_FAULTS = {name: raw(data) for name, data in BAD_BYTES.items()} | {
    "foreign stype": raw(GOOD, "torch\nERROR: forged line"),
    "missing key": lambda content: content["arrays"].pop("b"),
    "extra key": put("arrays", "x\n\x1b[2J" * 500, Array(np.ones(1))),
    "no arrays": lambda content: content.pop("arrays"),
    "extra arrays": lambda content: content.update(more=ArrayRecord()),
    "fractional counter": put("arrays", "count", Array(np.array(0.5))),
}
DROPPED_METRICS = {
    "error": lambda content: Error(1, "line one\nline two"),
    "no metrics": lambda content: content.pop("metrics"),
    "extra metrics": lambda content: content.update(more=MetricRecord()),
    "no examples": lambda content: content["metrics"].pop("num-examples"),
    "negative examples": put("metrics", "num-examples", -60),
    "zero examples": put("metrics", "num-examples", 0),
    "nan examples": put("metrics", "num-examples", float("nan")),
    "list of examples": put("metrics", "num-examples", [1, 2]),
    "examples beyond floats": put("metrics", "num-examples", 10**400),
}
OUTVOTED_METRICS = {
    "huge examples": put("metrics", "num-examples", 2**62),
    "missing metric": lambda content: content["metrics"].pop("loss"),
    "extra metric": put("metrics", "accuracy", 1.0),
    "our metric": put("metrics", "geomedian-dropped", 99),
    "huge loss": put("metrics", "loss", 1e308),
    "nan loss": put("metrics", "loss", float("nan")),
    "list for a loss": put("metrics", "loss", [1.0, 2.0]),
    "renamed record": lambda content: content.update(other=content.pop("metrics")),
}
METRIC_FAULTS = DROPPED_METRICS | OUTVOTED_METRICS
DROPPED = ARRAY_FAULTS | DROPPED_METRICS
OUTVOTED = OUTVOTED_METRICS | {
    "largest values": raw(saved(np.full((3, 4), np.finfo("f4").max))),
    "float64": raw(saved(np.full((3, 4), 1e30))),
    "big-endian": raw(saved(np.ones((3, 4), ">f4"))),
    "huge counter": put("arrays", "count", Array(np.array(2**62))),
}
FAULTS = DROPPED | OUTVOTED
