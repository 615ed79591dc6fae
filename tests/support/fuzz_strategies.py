"""Fuzz the strategies with corrupt replies, and with the schedules of `fuzz_schedules`.

Run it with a number of seconds to go on for.
"""

import logging
import sys
import time

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord
from flwr.common import Parameters

from fl_geomedian.experiments import LocalGrid
from tests.support import apps
from tests.support.fuzz_schedules import check_schedule
from tests.support.npy_mutations import mutated
from tests.support.problems import within_bound

START = apps.numbered(
    [
        np.zeros((3, 4), "f4"),
        np.zeros(2, "f2"),
        np.array(0),
        np.array([True, False]),
        np.array([0, -np.inf]),
        np.zeros(2, "c8"),
    ]
)
NUMBERS = [0, -1, 1, 1e308, -1e308, 5e-324, 2**63, 10**400, float("nan"), float("inf"), [], [1.0]]
TEXTS = ["", "0", "9", "loss", "num-examples", "geomedian-accepted", "\n\x1b[2J", "%s%n", "é" * 999]
OPTIONS = [
    {},
    {"weighting": "capped"},
    {"metrics": "mean"},
    {"trained_keys": ["0", "1", "5"]},
    {"exclude": "1"},
]
CENTRAL_OPTIONS = [
    {"num_malicious_nodes": 2},
    {"per_layer": True},
    {"pre_aggregators": "bucketing", "num_malicious_nodes": 3},
]


def pick(choices, rng):
    return choices[rng.integers(len(choices))]


def step(node):
    return 1 + 0.1 * np.random.default_rng(node).normal(size=(3, 4))


def honest(model, node):
    return model | {"0": (model["0"] + step(node)).astype("f4"), "2": model["2"] + 1}


def spoil_bytes(data, rng):
    """Change the `.npy` bytes by key, in place."""
    key, kind = pick(list(data) or ["0"], rng), rng.integers(6)
    if kind == 0:
        data.pop(key, None)
    elif kind == 1:
        data[pick(TEXTS, rng)] = data.get(key, b"")
    elif kind == 2 and key in START:
        dtype = pick(["f2", "f4", "f8", ">f4", "c8", "i8", "u8", "?"], rng)
        bits = rng.bytes(START[key].size * np.dtype(dtype).itemsize)
        data[key] = Array(np.frombuffer(bits, dtype).reshape(START[key].shape)).data
    elif key in START:
        data[key] = mutated(Array(START[key]).data, rng)


def spoil_metrics(metrics, rng):
    if rng.random() < 0.2:
        metrics.pop(pick(TEXTS, rng), None)
    elif rng.random() < 0.5:
        metrics[pick(TEXTS, rng)] = pick(NUMBERS, rng)


def spoil_message(reply, sent, rng):
    content, data = reply.content, {k: a.data for k, a in reply.content["arrays"].items()}
    for _ in range(rng.integers(3)):
        spoil_bytes(data, rng)
        spoil_metrics(content["metrics"], rng)
    stype = "numpy.ndarray" if rng.random() < 0.95 else pick(TEXTS, rng)
    content["arrays"] = ArrayRecord({k: Array("?", (9,), stype, v) for k, v in data.items()})
    kind = rng.integers(25)
    if kind == 0:
        content[pick([*TEXTS, "arrays"], rng)] = pick(
            [ArrayRecord, MetricRecord, ConfigRecord], rng
        )()
    elif kind == 1:
        content[pick(TEXTS, rng)] = content.pop(pick(list(content), rng))
    elif kind == 2:
        vars(reply.metadata)["_src_node_id"] = pick([0, 1, 7, 2**64], rng)
    elif kind == 3:
        vars(reply.metadata)["_reply_to_message_id"] = pick(TEXTS, rng)
    elif kind == 4:
        return [Message(Error(1, pick([*TEXTS, None], rng)), reply_to=sent)]
    return [reply] * (2 if kind == 5 else 1)


def spoiling_grid(hostile, rng):
    class Spoiling(LocalGrid):
        def send_and_receive(self, messages, *, timeout=None):
            messages, replies = list(messages), []
            for sent, reply in zip(messages, super().send_and_receive(messages), strict=True):
                spoilt = sent.metadata.dst_node_id <= hostile and "arrays" in reply.content
                replies += spoil_message(reply, sent, rng) if spoilt else [reply]
            return replies

    return Spoiling(apps.client_app(honest, lambda node: {"loss": 1.0}), 7)


def spoiling(strategy, hostile, rng):
    """Have a legacy strategy get spoilt results."""
    aggregate = strategy.aggregate_fit

    def aggregate_fit(server_round, results, failures):
        for _, result in sorted(results, key=lambda pair: pair[0].cid)[:hostile]:
            data = apps.numbered(result.parameters.tensors)
            for _ in range(rng.integers(3)):
                spoil_bytes(data, rng)
                spoil_metrics(result.metrics, rng)
            result.parameters = Parameters(list(data.values()), "numpy.ndarray")
            if rng.random() < 0.1:
                result.num_examples = pick(NUMBERS, rng)
        return aggregate(server_round, results, failures)

    strategy.aggregate_fit = aggregate_fit
    return strategy


def check_one(seed):
    rng = np.random.default_rng(seed)
    api, hostile = pick(apps.OURS, rng), rng.integers(1, 4)
    options = pick(OPTIONS + CENTRAL_OPTIONS * (api.kind != "PeerGeoMedian"), rng)
    hostile = 1 if options.get("weighting") else hostile
    inner = pick(["FedAvg", "FedAvg", "FedAdam"], rng) if api.kind == "Robust" else "FedAvg"
    strategy = api.build(START, inner=inner, fraction_evaluate=0.0, **options)
    if api.legacy:
        model = api.serve(spoiling(strategy, hostile, rng), START, honest, 7, 2).model
    else:
        arrays = strategy.start(spoiling_grid(hostile, rng), apps.record(START), 2).arrays
        model = {key: array.numpy() for key, array in arrays.items()}
    forms = [[(k, v.shape, v.dtype) for k, v in m.items()] for m in (model, START)]
    assert forms[0] == forms[1], seed
    assert all(len(report.shares) >= 7 - hostile for report in strategy.reports.values()), seed
    assert all(np.array_equal(model[key], START[key]) for key in "34"), seed
    assert model["2"] == (0 if "trained_keys" in options else 2), seed
    steps = [2 * step(node).ravel() for node in range(hostile + 1, 8)]
    if inner == "FedAvg" and "num_malicious_nodes" not in options:
        share = 0.4 if options.get("weighting") else hostile / 7
        assert within_bound(model["0"].ravel(), steps, share), seed
    else:
        assert 0 < model["0"].min() <= model["0"].max() < 4, seed


if __name__ == "__main__":
    logging.getLogger("flwr").handlers.clear()
    logging.getLogger("flwr").addHandler(logging.NullHandler())
    end, seed = time.monotonic() + float(sys.argv[1]), 10**6
    while time.monotonic() < end:
        check_one(seed := seed + 1)
        check_schedule(seed)
    print(f"{seed - 10**6} runs, no fault")
