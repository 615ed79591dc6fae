"""The whole `aggregate_train`, screening included, beside Flower's own strategies.

Run: python benchmarks/aggregate.py [SHAPE...]
"""

import sys

from cases import SHAPES, as_layers, clean
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from measure import header, measure, row

from fl_geomedian.experiments import LocalGrid
from fl_geomedian.experiments.grids import copy_record
from fl_geomedian.experiments.quiet import quiet_flower
from fl_geomedian.flower import GeoMedian
from fl_geomedian.flower.records import to_record


def time_strategy(strategy, records):
    grid = LocalGrid(ClientApp(), len(records))
    sent = list(strategy.configure_train(1, records[-1], ConfigRecord(), grid))

    def replies():  # anew for each call, since some strategies empty them
        metrics = MetricRecord({"num-examples": 10, "loss": 1.0})
        contents = [RecordDict({"arrays": copy_record(r), "metrics": metrics}) for r in records]
        return 1, [Message(c, reply_to=m) for c, m in zip(contents, sent, strict=True)]

    return measure(strategy.aggregate_train, replies)[1:]


if __name__ == "__main__":
    header("shape", "strategy", "seconds", "× FedAvg", "peak MB")
    with quiet_flower():
        for name in sys.argv[1:] or list(SHAPES)[:4]:
            records = [to_record(as_layers(vector, SHAPES[name][1])) for vector in clean(name)]
            times = {type(s).__name__: time_strategy(s, records) for s in (FedAvg(), GeoMedian())}
            for label, (seconds, peak) in times.items():
                ratio = seconds / times["FedAvg"][0]
                row(name, label, f"{seconds:.3f}", f"{ratio:.2f}", f"{peak:.0f}")
