"""The whole `aggregate_train`, screening included, beside Flower's own strategies.

Run: python benchmarks/aggregate.py [SHAPE...]
"""

import sys
from functools import partial

from cases import HOSTILE, SHAPES, as_layers, clean, variants
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg, FedMedian, MultiKrum
from measure import apart, header, measure, row

from fl_geomedian.experiments import LocalGrid
from fl_geomedian.experiments.grids import copy_record
from fl_geomedian.experiments.quiet import quiet_flower
from fl_geomedian.flower import GeoMedian
from fl_geomedian.flower.records import to_record

LIMIT = 8  # seconds


def time_strategy(strategy, records, repeats=3):
    grid = LocalGrid(ClientApp(), len(records))
    sent = list(strategy.configure_train(1, records[-1], ConfigRecord(), grid))

    def replies():  # anew for each call, since some strategies empty them
        metrics = MetricRecord({"num-examples": 10, "loss": 1.0})
        contents = [RecordDict({"arrays": copy_record(r), "metrics": metrics}) for r in records]
        return 1, [Message(c, reply_to=m) for c, m in zip(contents, sent, strict=True)]

    return measure(strategy.aggregate_train, replies, repeats)[1:]


def compare(name):
    points, layers = clean(name), SHAPES[name][1]
    n, times = len(points), {}
    for kind in variants(points, HOSTILE):
        records = [to_record(as_layers(vector, layers)) for vector in points]
        if kind == "clean":
            # In turns, so that a slow spell of the machine meets both.
            turns = [
                [time_strategy(make(), records) for make in (FedAvg, GeoMedian)]
                for _ in range(5 if n <= 100 else 2)
            ]
            mean, ours = (min(timings) for timings in zip(*turns, strict=True))
            rivals = [
                FedMedian(),
                MultiKrum(num_malicious_nodes=n // 5, num_nodes_to_select=n - n // 5),
            ]
            slow = [apart(partial(time_strategy, one, records, repeats=1), LIMIT) for one in rivals]
        else:
            times[kind] = time_strategy(GeoMedian(), records, 4 if n <= 100 else 2)[0]
    cells = [
        f"{t[0]:.3f} s, {t[1]:.0f} MB" if t else f"over {LIMIT} s" for t in (mean, ours, *slow)
    ]
    worst = max(times, key=times.get)
    hostile = [f"{times[kind] / ours[0]:.1f}×" for kind in ("ALIE", "1e30", worst)]
    row(
        name,
        *cells[:2],
        f"{ours[0] / mean[0]:.2f}",
        *cells[2:],
        *hostile[:2],
        f"{hostile[2]} ({worst})",
    )


if __name__ == "__main__":
    strategies = "FedAvg", "GeoMedian", "ratio", "FedMedian", "MultiKrum"
    header("shape", *strategies, "ALIE over clean", "1e30 over clean", "worst hostile over clean")
    with quiet_flower():
        for shape in sys.argv[1:] or list(SHAPES)[:5]:
            compare(shape)
