"""The time and size of `write_report` for a large run.

Run: python benchmarks/report.py [FOLDER]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import header, row

from fl_geomedian.aggregate.report.page import write_report
from fl_geomedian.flower import RoundReport

NODES = ROUNDS = 1000
rng, reports = np.random.default_rng(0), {}
nodes = rng.integers(2**63, size=NODES).tolist()
for number in range(1, ROUNDS + 1):
    silent = dict.fromkeys(rng.choice(nodes[150:], 20).tolist(), "it did not reply")
    distances = {node: rng.lognormal(0, 0.2) for node in nodes if node not in silent}
    hostile = dict.fromkeys(nodes[:150] if number >= 400 else [], "it moves with a group")
    kept = {node: float(node not in hostile) for node in distances}
    shares = {node: rng.uniform(0, 0.002) * left for node, left in kept.items()}
    reports[number] = RoundReport(distances, shares, silent, hostile, kept, hostile)

with tempfile.TemporaryDirectory() as scratch:
    folder, begun = Path([*sys.argv[1:], scratch][0]), time.process_time()
    write_report(folder, reports, {number: number**-0.5 for number in reports})
    sizes = [(folder / name).stat().st_size / 1e6 for name in ("report.html", "nodes.csv")]
    header("seconds", "report.html", "nodes.csv")
    row(f"{time.process_time() - begun:.0f}", *(f"{size:.1f} MB" for size in sizes))
