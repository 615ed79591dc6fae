"""Redraw the experiments of Wei, Yu, Ling and Neely (2018), with the parameters that they give.

Run: python examples/paper_figures.py [--out DIR] [--exchanges N]
"""

import argparse
from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

from fl_geomedian import geometric_median, peer_median
from fl_geomedian.peers import paper_graph

# Peers, dimensions and connectivity ratio.
EXPERIMENTS = {
    "sizes": [(20, 100, 0.15), (50, 100, 0.13), (100, 100, 0.1)],
    "dimensions": [(100, 20, 0.15), *[(100, d, 0.1) for d in (50, 150, 200, 300)]],
    "ratios": [(150, 100, ratio) for ratio in (0.05, 0.15, 0.3)],
}


def methods(n, d):
    """By label: the line's style, the method and its options."""
    ball = {"radius": 10 * np.sqrt(d), "printed_step": True}
    extra, mean = {"step": 5 if n == 20 else 20}, {"average": True}
    return {
        "PDS as published": ("k-", "pds-paper", ball),
        "DSM, average": ("C0-", "dsm", {"step": 10, **mean}),
        "P-EXTRA, average": ("C1-", "p-extra", extra | mean),
        "ADMM, average": ("C2-", "admm", {"step": 1, **mean}),
        "Smoothing, average": ("C4-", "smoothing", {"step": 1e5, **ball, **mean}),
        "P-EXTRA, last iterate": ("C1--", "p-extra", extra),
        "ADMM, last iterate": ("C2--", "admm", {"step": 1}),
        "PDS, our default": ("C3-", "pds", {"start": None}),
    }


def error_curve(points, graph, method, options, exchanges):
    """The paper's relative error, which is one where every peer is at its own vector."""
    median = geometric_median(points, tol=1e-12).median
    marks, curve = set(np.geomspace(1, exchanges, 150).round()), []

    def record(state):
        if state.exchanges in marks:
            error = np.linalg.norm(state.estimates - median) / np.linalg.norm(points - median)
            curve.append((state.exchanges, error))

    length = min(exchanges, 1000) if method == "pds" else exchanges
    settings = {"start": "own", "tol": 0, "max_exchanges": length, **options}
    peer_median(points, graph, method, callback=record, **settings)
    return np.transpose(curve)


def rate(exchanges, errors):
    """The p for which reaching an error e takes about e^-p exchanges, from 1e-2 to 1e-6."""
    best = np.minimum.accumulate(errors)
    within = (best < 1e-2) & (best > 1e-6)
    if within.sum() < 3:
        return "-"
    return f"{-np.polyfit(np.log(best[within]), np.log(exchanges[within]), 1)[0]:.2f}"


def draw(cases, exchanges, path):
    rows = -(-len(cases) // 3)
    figure = Figure(figsize=(11, 0.6 + 3 * rows), layout="constrained")
    for place, (n, d, ratio) in enumerate(cases, 1):
        panel, title = figure.add_subplot(rows, 3, place), f"n={n}, d={d}, ratio {ratio}"
        points, graph = np.random.default_rng(0).uniform(0, 10, (n, d)), paper_graph(n, ratio)
        for label, (style, method, options) in methods(n, d).items():
            counts, errors = error_curve(points, graph, method, options, exchanges)
            panel.loglog(counts, errors, style, label=label)
            print(f"{title:26} {label:22} error {errors[-1]:.0e}  rate {rate(counts, errors)}")
        panel.set(title=title, xlabel="Exchanges", ylabel="Relative error", ylim=(1e-7, 3))
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/paper"))
    parser.add_argument("--exchanges", type=int, default=30_000)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    example, picture = paper_graph(20, 0.13), Figure(figsize=(4, 3.2), layout="constrained")
    nx.draw_kamada_kawai(example, ax=picture.add_subplot(), node_color="C9", with_labels=True)
    picture.savefig(arguments.out / "paper-graph.png", dpi=90)
    for name, cases in EXPERIMENTS.items():
        draw(cases, arguments.exchanges, arguments.out / f"paper-{name}.png")
