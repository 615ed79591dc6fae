"""Bytes and accuracy against the number of peers, in one process: sums, full PDS and the relay.

Exchanges and sums are counted on short vectors, since their number does not depend on the length.
Bytes are then those of ten million float32 parameters, the flooded check included.

Run: python benchmarks/sums.py [FIGURE.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from measure import header, row

from fl_geomedian import geometric_median, peer_median
from fl_geomedian.peers import make_graph
from fl_geomedian.peers.certificate import SKETCH
from fl_geomedian.peers.in_turns import sums_in_turns

PEERS, LENGTH, MODEL = [8, 16, 32, 64, 128, 256], 20_480, 4e7
NAMES = "PDS on sketches", "full PDS", "relay"


def compare(n):
    """For each method, the models that a peer sends on average, and the error in spreads."""
    rng, graph = np.random.default_rng(n), make_graph("random-regular", n)
    points = rng.normal(size=(n, LENGTH)) + rng.normal(size=(n, 3)) @ rng.normal(size=(3, LENGTH))
    points[: n // 5] = points.mean(axis=0) - points.std(axis=0)  # a fifth collude
    exact, points = geometric_median(points, tol=1e-12), points.astype(np.float32)
    (summed, *_), converged, wires = sums_in_turns(points, graph)
    assert converged
    full, check = peer_median(points, graph), 3 * n * 4 * SKETCH * 4 / 3  # to 3 links, in base64
    sums, small = (np.mean([wire.sent[kind] for wire in wires]) for kind in ("uint8", "float64"))
    sent = sums / (4 * LENGTH) + (small + check) / MODEL, 2 * 4 * full.exchanges, n - 1
    found = summed, full.estimates[0], geometric_median(points).median
    errors = [np.linalg.norm(x - exact.median) / np.median(exact.distances) for x in found]
    row(n, *(f"{models:.1f}, {error:.0e}" for models, error in zip(sent, errors, strict=True)))
    return sent, errors


if __name__ == "__main__":
    header("peers", *NAMES)
    figures = np.array([compare(n) for n in PEERS])
    if sys.argv[1:]:
        figure = Figure(figsize=(9, 3.4), layout="constrained")
        titles = "Models sent by a peer", "Error, in spreads"
        for k, (axes, title) in enumerate(zip(figure.subplots(1, 2), titles, strict=True)):
            for values, name, style in zip(
                figures[:, k].T, NAMES, ("o-", "s--", "^:"), strict=True
            ):
                axes.loglog(PEERS, values, style, label=name)
            axes.set(title=title, xlabel="Peers on a 4-regular graph")
            axes.set_xticks(PEERS, PEERS)
            axes.set_xticks([], minor=True)
            axes.grid(alpha=0.3)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        figure.savefig(sys.argv[1], dpi=110)
