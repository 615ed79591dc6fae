"""Bytes and accuracy against the number of peers, in one process: sums, full PDS and the relay.

Exchanges and sums are counted on short vectors, since their number does not depend on the length.
Bytes are then those of ten million float32 parameters, the flooded check included.

Run: python benchmarks/sums.py [FIGURE.png]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measure import header, row

from fl_geomedian import geometric_median, peer_median
from fl_geomedian.peers import make_graph
from fl_geomedian.peers.certificate import SKETCH

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.in_turns import sums_in_turns

PEERS, LENGTH, MODEL = [8, 16, 32, 64, 128, 256], 20_480, 4e7
NAMES = "PDS on sketches", "full PDS", "relay"


def compare(n, topology):
    """For each method, the models that a peer sends on average, and the error in spreads."""
    rng, graph = np.random.default_rng(n), make_graph(topology, n)
    points = rng.normal(size=(n, LENGTH)) + rng.normal(size=(n, 3)) @ rng.normal(size=(3, LENGTH))
    points[: n // 5] = points.mean(axis=0) - points.std(axis=0)  # a fifth collude
    exact, points = geometric_median(points, tol=1e-12), points.astype(np.float32)
    (summed, *_), converged, wires = sums_in_turns(points, graph)
    assert converged
    full, degree = peer_median(points, graph), len(graph[0])
    check = (degree - 1) * n * 4 * SKETCH * 4 / 3  # every sketch is passed on, in base64
    sums = np.mean([wire.sent["uint8"] for wire in wires])
    small = np.mean([wire.sent.total() for wire in wires]) - sums
    sent = sums / (4 * LENGTH) + (small + check) / MODEL, 2 * degree * full.exchanges, n - 1
    found = summed, full.estimates[0], geometric_median(points).median
    errors = [np.linalg.norm(x - exact.median) / np.median(exact.distances) for x in found]
    row(n, *(f"{models:.1f}, {error:.0e}" for models, error in zip(sent, errors, strict=True)))
    return sent, errors


def draw(figures, path):
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = [
        ("Models sent, 4-regular graph", figures["random-regular"][:, 0]),
        ("Models sent, ring", figures["ring"][:, 0]),
        ("Error in spreads, worse graph", np.maximum(*figures.values())[:, 1]),
    ]
    for axes, (title, columns) in zip(figure.subplots(1, 3), panels, strict=True):
        for values, name, style in zip(columns.T, NAMES, ("o-", "s--", "^:"), strict=True):
            axes.loglog(PEERS, values, style, label=name)
        axes.set(title=title, xlabel="Peers", ylim=(1e-9, 1e-5) if "Error" in title else (1, 3e4))
        axes.set_xticks(PEERS, PEERS)
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    figures = {}
    for topology in ("random-regular", "ring"):
        header(f"peers, {topology}", *NAMES)
        figures[topology] = np.array([compare(n, topology) for n in PEERS])
    if sys.argv[1:]:
        draw(figures, sys.argv[1])
