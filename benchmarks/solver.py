"""The solver beside other libraries: seconds, peak MB, and error in spreads.

Run: python benchmarks/solver.py [SHAPE...]    (a SHAPE of "trained" stands for real updates)
"""

import sys
import warnings
from functools import partial

import numpy as np
import torch
from cases import SHAPES, clean, minorities, trained
from measure import apart, header, hostile_table, in_turns, measure, row, stolen_since
from rivals import load

from fl_geomedian import geometric_median

numpy_rfa, torch_rfa = (
    load(f"geom_median.{name}").compute_geometric_median for name in ("numpy", "torch")
)
torch_median = load("torch_geometric_median").geometric_median
byzfl = load("byzfl.aggregators").GeometricMedian
byzpy = load("byzpy.aggregators.geometric_wise.geometric_median").GeometricMedian
PATIENCE = 30  # a rival is stopped after this many times our time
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


def judged(solve, points, truth, repeats=1):
    found, seconds, peak = measure(lambda: solve(points), repeats=repeats)
    return seconds, peak, np.linalg.norm(np.asarray(found, float) - truth[0]) / truth[1]


def cell(figures):
    return "{:.3f} s, {:.0f} MB, {:.0e}".format(*figures) if figures else "stopped"


def compare(name, kind, points):
    truth, ones = reference(points), np.full(len(points), 1 / len(points), np.float32)
    stolen = stolen_since()
    one_pass = measure(lambda: ones @ points)[1]
    our_turn = partial(judged, lambda b: geometric_median(b).median, points, truth)
    ours, lead = our_turn(repeats=5), "none within 1e-5"
    limit = 1 + max(PATIENCE * ours[0], 2)  # one second is for starting the rival's process
    turns = [partial(apart, partial(judged, solve, points, truth)) for solve in RIVALS.values()]
    theirs = [turn(limit) for turn in turns]
    if exact := [(t[0], k) for k, t in enumerate(theirs) if t and t[2] <= 1e-5]:
        timers = {"ours": partial(our_turn, repeats=2), "theirs": turns[min(exact)[1]]}
        lead = f"{in_turns(timers, 5)['theirs'][2]:.1f}×"
    elif None in theirs:
        lead = f"over {PATIENCE}×"
    row(name, kind, f"{one_pass:.3f} s", cell(ours), lead, *map(cell, theirs), stolen())


def solving(points, minority, **options):
    """A timer for `in_turns`."""

    def timer():
        points[: len(minority)] = minority
        return measure(partial(geometric_median, points, **options), repeats=1)[1:]

    return timer


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header(
        "shape",
        "data",
        "one pass",
        "ours",
        "lead over the fastest within 1e-5",
        *RIVALS,
        "CPU stolen",
    )
    costs, mixing = {}, {}
    for shape in sys.argv[1:] or [*SHAPES, "trained"]:
        data = apart(trained) if shape == "trained" else clean(shape)
        hostile, f = minorities(data), len(data) // 5
        for variant in ("clean", "ALIE", "1e30"):
            data[:f] = hostile[variant]
            compare(shape, variant, data)
        costs[shape] = in_turns({kind: solving(data, rows) for kind, rows in hostile.items()}, 7)
        if len(data) <= 100:
            mixed = solving(data, hostile["clean"], num_malicious_nodes=f, pre_aggregators="nnm")
            mixing[shape] = in_turns({0: solving(data, hostile["clean"]), 1: mixed}, 25)[1][2]
    hostile_table(costs)
    header("shape", "mixing adds")
    for shape, ratio in mixing.items():
        row(shape, f"{ratio - 1:+.0%}")
