"""The whole `aggregate_train`, screening included, beside Flower's own strategies.

Run: python benchmarks/aggregate.py [SHAPE...]
     python benchmarks/aggregate.py --quick [SHAPE...]    (FedAvg only, fewer attack rounds)
     python benchmarks/aggregate.py --figure docs/figures/aggregate.png    (clean replies only)
     python benchmarks/aggregate.py --defences [SHAPE...]    (the filter, and mixing)
"""

import argparse
import time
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


def time_strategy(strategy, records, repeats=3, cpu_times=None):
    """Return seconds and MB. The CPU time of each call is appended to `cpu_times`."""
    grid = LocalGrid(ClientApp(), len(records))
    sent = list(strategy.configure_train(1, records[-1], ConfigRecord(), grid))

    def replies():  # anew for each call, since some strategies empty them
        metrics = MetricRecord({"num-examples": 10, "loss": 1.0})
        contents = [RecordDict({"arrays": copy_record(r), "metrics": metrics}) for r in records]
        return 1, [Message(c, reply_to=m) for c, m in zip(contents, sent, strict=True)]

    def aggregate(*arguments):
        start = time.process_time()
        result = strategy.aggregate_train(*arguments)
        if cpu_times is not None:
            cpu_times.append(time.process_time() - start)
        return result

    return measure(aggregate, replies, repeats)[1:]


def serialised(rows, layers, change=np.asarray):
    return [
        ArrayRecord({key: Array(change(array)) for key, array in as_layers(vector, layers).items()})
        for vector in rows
    ]


def compare(name, quick=False):
    """Print a row of the table. Return the times over FedAvg's, and whether each call ended."""
    records = serialised(clean(name), SHAPES[name][1])
    n = len(records)

    def timer(strategy, cpu_times=None):
        return partial(time_strategy, strategy, records, repeats=1, cpu_times=cpu_times)

    timer(GeoMedian())()  # This call loads the kernels.
    stolen, mean_cpu, our_cpu = stolen_since(), [], []
    timers = {"FedAvg": timer(FedAvg(), mean_cpu), "GeoMedian": timer(GeoMedian(), our_cpu)}
    mean, ours = in_turns(timers, 18 if n <= 1000 else 6).values()
    stolen = stolen()
    rivals = FedMedian(), MultiKrum(num_malicious_nodes=n // 5, num_nodes_to_select=n - n // 5)
    slow = [] if quick else [apart(timer(rival), LIMIT) for rival in rivals]
    cells = [
        f"{t[0]:.3f} s, {t[1]:.0f} MB" if t else f"over {LIMIT} s" for t in (mean, ours, *slow)
    ]
    cpu_ratio = np.median(np.divide(our_cpu, mean_cpu))
    row(name, *cells[:2], f"{ours[2]:.2f}", f"{cpu_ratio:.2f}", *cells[2:], stolen)
    return [(ours[2], True), *(((t[0] if t else LIMIT) / mean[0], bool(t)) for t in slow)]


def defended(name):
    """Print the ratios of the defences. Each keeps its memory from call to call, as in a run."""
    records = serialised(clean(name), SHAPES[name][1])
    known_f = partial(GeoMedian, num_malicious_nodes=len(records) // 5)
    calls = []  # of a loss that takes no time
    with_loss = GeoMedian(defence="filter", validation_loss=lambda _: calls.append(1) or 1.0)
    strategies = [FedAvg(), GeoMedian(), GeoMedian(defence="filter")]
    strategies += [known_f(defence="filter"), known_f()]
    timers = [partial(time_strategy, strategy, records, repeats=1) for strategy in strategies]
    far = [
        ArrayRecord([3 * values for values in record.to_numpy_ndarrays()])
        for record in records[:20]
    ]
    suspects = [
        dict(zip(records[0], own.values(), strict=True)) for own in far[: len(records) // 5]
    ]
    mixed = [*map(ArrayRecord, suspects), *records[len(suspects) :]]
    timers += [partial(time_strategy, with_loss, own, repeats=1) for own in (records, mixed)]
    for timer in timers:
        timer()  # loads the kernels
    _, *ours = in_turns(dict(enumerate(timers)), 9).values()
    calls.clear()
    timers[-1]()
    row(name, *(f"{ratio:.2f}" for _, _, ratio in ours), len(calls))


def under_attack(name, quick=False):
    points, layers = clean(name), SHAPES[name][1]
    n, hostile = len(points), minorities(points)
    first = {kind: serialised(rows, layers) for kind, rows in hostile.items()}
    first["float16"] = serialised(1e-6 * hostile["clean"], layers, np.float16)
    first["Fortran order"] = serialised(hostile["clean"], layers, np.asfortranarray)
    first["all, in Fortran order"] = serialised(hostile["all at once"], layers, np.asfortranarray)
    rest = serialised(points[n // 5 :], layers)
    timers = {
        kind: partial(time_strategy, GeoMedian(), records + rest, repeats=1)
        for kind, records in first.items()
    }
    if quick:
        return in_turns(timers, 3 if n <= 1000 else 1)
    return in_turns(timers, 9 if n <= 1000 else 3)


def draw(ratios, path):
    """A bar for each shape and strategy, from FedAvg's time to its own."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.8), layout="constrained")
    axes = figure.subplots()
    colours = {"GeoMedian": "#0072b2", "FedMedian": "#e69f00", "MultiKrum": "#999999"}
    for k, (strategy, colour) in enumerate(colours.items()):
        times = [own[k] for own in ratios.values()]
        places, heights = np.arange(len(times)) + 0.28 * (k - 1), [t - 1 for t, _ in times]
        bars = axes.bar(places, heights, 0.26, bottom=1, color=colour, label=strategy)
        labels = [">" * (not ended) + (f"{t:.2f}" if t < 2 else f"{t:.0f}") for t, ended in times]
        axes.bar_label(bars, labels, padding=2)
    axes.axhline(1, color="black", linewidth=1, label="FedAvg")
    axes.set(yscale="log", ylim=(0.2, 200), xlabel="clients × parameters")
    axes.set(ylabel="time over FedAvg's (lower is faster)", title="The time of aggregate_train")
    axes.set_xticks(range(len(ratios)), [name.replace("x", " × ") for name in ratios])
    axes.set_yticks([0.3, 1, 3, 10, 30], ["0.3", "1", "3", "10", "30"])
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(ncols=4, loc="upper center", frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("shapes", nargs="*", default=list(SHAPES)[:5])
    parser.add_argument("--figure")
    parser.add_argument("--defences", action="store_true")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    if arguments.quick and arguments.figure:
        parser.error("--figure needs the strategies that --quick leaves out")
    if arguments.defences:
        header(
            "shape",
            "median",
            "filter",
            "known f",
            "arc+nnm",
            "with a loss",
            "with suspects",
            "calls",
        )
        with quiet_flower():
            for shape in arguments.shapes:
                defended(shape)
        raise SystemExit
    others = [] if arguments.quick else ["FedMedian", "MultiKrum"]
    header("shape", "FedAvg", "GeoMedian", "ratio", "CPU time ratio", *others, "CPU stolen")
    with quiet_flower():
        ratios = {shape: compare(shape, arguments.quick) for shape in arguments.shapes}
        if arguments.figure:
            draw(ratios, arguments.figure)
        else:
            hostile_table(
                {shape: under_attack(shape, arguments.quick) for shape in arguments.shapes}
            )
