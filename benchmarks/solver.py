"""The solver beside other libraries: seconds, peak MB, and error in spreads.

Run: python benchmarks/solver.py [SHAPE...]    (a SHAPE of "trained" stands for real updates)
"""

import sys
import warnings
from functools import partial
from timeit import timeit

import numpy as np
import torch
from cases import HOSTILE, SHAPES, clean, trained, variants
from measure import apart, header, measure, row
from rivals import load

from fl_geomedian import geometric_median

numpy_rfa, torch_rfa = (
    load(f"geom_median.{name}").compute_geometric_median for name in ("numpy", "torch")
)
torch_median = load("torch_geometric_median").geometric_median
byzfl = load("byzfl.aggregators").GeometricMedian
byzpy = load("byzpy.aggregators.geometric_wise.geometric_median").GeometricMedian
RIVALS = {
    "geom-median, NumPy": lambda b: numpy_rfa(list(b)).median,
    "geom-median, torch": lambda b: torch_rfa(list(torch.from_numpy(b))).median,
    "torch-geometric-median": lambda b: torch_median(torch.from_numpy(b)).median,
    "ByzFL": lambda b: byzfl()(torch.from_numpy(b)),
    "ByzFL, 10 steps": lambda b: byzfl(T=10)(torch.from_numpy(b)),
    "ByzPy": lambda b: byzpy().aggregate(list(torch.from_numpy(b))),
}


def reference(points):
    """A float64 median and the spread, with its residual checked apart from the solver."""
    result = geometric_median(points, tol=1e-12)
    median, pull = np.zeros(points.shape[1]), np.zeros(points.shape[1])
    blocks = np.array_split(np.arange(len(points)), min(len(points), 100))
    for rows in blocks:
        median += result.coefficients[rows] @ points[rows]
    for rows in blocks:
        gaps = points[rows] - median
        pull += (1 / np.linalg.norm(gaps, axis=1)) @ gaps
    assert result.distances.min() == 0 or np.linalg.norm(pull) < 1e-9 * len(points)
    return median, np.median(result.distances)


def judged(solve, points, truth, repeats):
    found, seconds, peak = measure(lambda: solve(points), repeats=repeats, budget=1.5)
    return seconds, peak, np.linalg.norm(np.asarray(found, float) - truth[0]) / truth[1]


def cell(figures):
    return "{:.3f} s, {:.0f} MB, {:.0e}".format(*figures) if figures else "stopped"


def compare(name, kind, points):
    truth, ones = reference(points), np.full(len(points), 1 / len(points), np.float32)
    one_pass = measure(lambda: ones @ points)[1]
    ours = judged(lambda b: geometric_median(b).median, points, truth, 9)
    limit = max((30 if kind == "clean" else 12) * ours[0], 2)  # for the rival's whole process
    theirs = [apart(partial(judged, solve, points, truth, 1), limit) for solve in RIVALS.values()]
    exact = [figures[0] for figures in theirs if figures and figures[2] <= 1e-5]
    lead = f"{min(exact) / ours[0]:.1f}×" if exact else "none in time"
    row(name, kind, f"{one_pass:.3f} s", cell(ours), lead, *map(cell, theirs))


def hostile_costs(name, points):
    f = len(points) // 5
    solve = partial(geometric_median, points)
    times = [measure(solve, repeats=5, budget=1.5)[1] for _ in variants(points, HOSTILE)]
    mixing = ""
    if len(points) <= 100:  # in turns, so that a slow spell of the machine meets both
        mixed = partial(solve, num_malicious_nodes=f, pre_aggregators="nnm")
        turns = [[timeit(call, number=1) for call in (solve, mixed)] for _ in range(24)]
        plain, with_mixing = np.median(turns, axis=0)
        mixing = f"{with_mixing / plain - 1:+.0%}"
    return [name, *(f"{seconds / times[0]:.1f}×" for seconds in times[1:]), mixing]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("shape", "data", "one pass", "ours", "lead over the fastest within 1e-5", *RIVALS)
    costs = []
    for shape in sys.argv[1:] or [*SHAPES, "trained"]:
        data = apart(trained) if shape == "trained" else clean(shape)
        for variant in variants(data, list(HOSTILE)[:3]):
            compare(shape, variant, data)
        costs.append(hostile_costs(shape, data))
    header("time over clean", *list(HOSTILE)[1:], "mixing adds")
    for line in costs:
        row(*line)
