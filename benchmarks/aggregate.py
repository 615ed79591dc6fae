"""The whole `aggregate_train`, screening included, beside Flower's own strategies.

Run: python benchmarks/aggregate.py [SHAPE...]
"""

import sys
from functools import partial

import numpy as np
from cases import SHAPES, as_layers, clean, minorities
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg, FedMedian, MultiKrum
from measure import apart, header, hostile_table, in_turns, measure, row, stolen_since

from fl_geomedian.experiments import LocalGrid
from fl_geomedian.experiments.grids import copy_record
from fl_geomedian.experiments.quiet import quiet_flower
from fl_geomedian.flower import GeoMedian

LIMIT = 8  # seconds


def time_strategy(strategy, records, repeats=3):
    grid = LocalGrid(ClientApp(), len(records))
    sent = list(strategy.configure_train(1, records[-1], ConfigRecord(), grid))

    def replies():  # anew for each call, since some strategies empty them
        metrics = MetricRecord({"num-examples": 10, "loss": 1.0})
        contents = [RecordDict({"arrays": copy_record(r), "metrics": metrics}) for r in records]
        return 1, [Message(c, reply_to=m) for c, m in zip(contents, sent, strict=True)]

    return measure(strategy.aggregate_train, replies, repeats)[1:]


def serialised(rows, layers, change=np.asarray):
    return [
        ArrayRecord({key: Array(change(array)) for key, array in as_layers(vector, layers).items()})
        for vector in rows
    ]


def compare(name):
    points, layers = clean(name), SHAPES[name][1]
    n, hostile = len(points), minorities(points)
    first = {kind: serialised(rows, layers) for kind, rows in hostile.items()}
    first["float16"] = serialised(1e-6 * hostile["clean"], layers, np.float16)
    first["Fortran order"] = serialised(hostile["clean"], layers, np.asfortranarray)
    first["all, in Fortran order"] = serialised(hostile["all at once"], layers, np.asfortranarray)
    rest, rounds = serialised(points[n // 5 :], layers), 9 if n <= 1000 else 3

    def timer(strategy, kind="clean"):
        return partial(time_strategy, strategy, first[kind] + rest, repeats=1)

    timer(GeoMedian(), "all at once")()  # loads the kernels
    stolen = stolen_since()
    mean, ours = in_turns({0: timer(FedAvg()), 1: timer(GeoMedian())}, 2 * rounds).values()
    stolen = stolen()
    rivals = FedMedian(), MultiKrum(num_malicious_nodes=n // 5, num_nodes_to_select=n - n // 5)
    slow = [apart(timer(rival), LIMIT) for rival in rivals]
    cells = [
        f"{t[0]:.3f} s, {t[1]:.0f} MB" if t else f"over {LIMIT} s" for t in (mean, ours, *slow)
    ]
    row(name, *cells[:2], f"{ours[2]:.2f}", *cells[2:], stolen)
    return in_turns({kind: timer(GeoMedian(), kind) for kind in first}, rounds)


if __name__ == "__main__":
    header("shape", "FedAvg", "GeoMedian", "ratio", "FedMedian", "MultiKrum", "CPU stolen")
    with quiet_flower():
        hostile_table({shape: compare(shape) for shape in sys.argv[1:] or list(SHAPES)[:5]})
