"""Large inputs, growth with d, memory-mapped files, and the cost of the first call. Needs 12 GB.

Run: python benchmarks/scale.py
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from aggregate import time_strategy
from measure import header, measure, row

from fl_geomedian import geometric_median
from fl_geomedian.experiments.quiet import quiet_flower
from fl_geomedian.flower import GeoMedian
from fl_geomedian.flower.messages.records import to_record

FIRST_CALL = """
import time, numpy, fl_geomedian
points = numpy.random.default_rng(0).standard_normal((20, 10**6), dtype="f4")
start = time.perf_counter()
fl_geomedian.geometric_median(points)
print(f"{time.perf_counter() - start:.1f} s")
"""
FIRST_ROUND = """
from aggregate import GeoMedian, quiet_flower, time_strategy
from fl_geomedian.flower.messages.records import to_record
from scale import updates
records = [to_record({"w": update}) for update in updates(10, 10**6)]
with quiet_flower():
    print(f"{time_strategy(GeoMedian(), records, 1)[0]:.2f} s")
"""


def updates(n, d):
    """Overlapping stretches of one random vector: as good as independent, and quick to make."""
    noise = np.random.default_rng(0).standard_normal(d + n, dtype=np.float32)
    return (noise[k : k + d] for k in range(n))


def growth():
    times = []
    for d in (2_500_000, 25_000_000):
        records = [to_record({"w": update}) for update in updates(100, d)]
        seconds, peak = time_strategy(GeoMedian(), records)
        times.append(seconds)
        row(
            f"`aggregate_train`, 100 × {d / 1e6:g}M",
            f"{seconds:.2f} s, {peak:.0f} MB beyond the replies",
        )
    row("ten times d", f"{times[1] / times[0]:.1f} times the time")


def mapped(folder):
    for number, update in enumerate(updates(20, 25_000_000)):
        np.save(folder / f"{number}.npy", update)
    files = [np.load(path, mmap_mode="r") for path in folder.glob("*.npy")]
    seconds = measure(lambda: geometric_median(files), repeats=2)[1]
    tracemalloc.start()  # mapped pages count as resident, but the system can drop them
    geometric_median(files)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    row("20 × 25M in memory-mapped files, cached", f"{seconds:.2f} s, {peak:.0f} MB allocated")


def first_calls(folder):
    for label in ("first call ever, which compiles", "first call of a later process"):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
        output = subprocess.check_output([sys.executable, "-c", FIRST_CALL], env=environment)
        row(label, output.decode().strip())


def first_round(folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "round")}
    command = [sys.executable, "-c", FIRST_ROUND]
    output = subprocess.check_output(command, env=environment, cwd=Path(__file__).parent)
    row("first aggregation ever, 10 × 1M", output.decode().strip())


if __name__ == "__main__":
    header("case", "cost")
    with quiet_flower(), tempfile.TemporaryDirectory() as scratch:
        first_calls(Path(scratch))
        first_round(Path(scratch))
        growth()
        mapped(Path(scratch))
