"""Exchanges that bring the worst peer to 1e-6 of the spread, and the time of in-process runs.

Run: python benchmarks/exchanges.py [--departures]
"""

import argparse
import contextlib
import math
import warnings
from unittest.mock import patch

import numpy as np
from cases import clean
from measure import header, measure, row
from scipy.stats import gmean

from fl_geomedian import geometric_median, peer_median
from fl_geomedian.peers import make_graph, mixing_matrix, paper_graph
from fl_geomedian.peers.control import SAFE, Control
from fl_geomedian.peers.topology import Topology

TOL = 1e-6
GRAPHS = {
    "n=20, ratio 0.15": paper_graph(20, 0.15),
    "n=50, ratio 0.13": paper_graph(50, 0.13),
    "n=100, ratio 0.1": paper_graph(100, 0.1),
    "ring of 20": make_graph("ring", 20),
    "5×5 grid": make_graph("grid", 25),
}


def data(n, kind):
    rng = np.random.default_rng(2018)
    points, hostile = rng.uniform(0, 10, (n, 100)), rng.choice(n, round(0.3 * n), replace=False)
    if kind == "30% at 1e30":
        points[hostile] = 1e30
    elif kind == "30% colluding":
        points[hostile] = points.mean(axis=0) - 1.5 * points.std(axis=0)
    return points + 1e6 * (kind == "offset")


def pds_exchanges(points, graph):
    """From when on the error stays within TOL, and when the peers decide to stop."""
    truth, outside = geometric_median(points, tol=1e-12), [0]

    def watch(state):
        error = np.linalg.norm(state.estimates - truth.median, axis=1).max()
        if not error <= TOL * np.median(truth.distances):
            outside.append(state.exchanges)

    stop = peer_median(points, graph, callback=watch, max_exchanges=3000).exchanges
    return outside[-1] + 1, stop


def best_p_extra(points, graph):
    spread, best = np.median(geometric_median(points).distances), 2000
    for step in spread * np.geomspace(0.03, 10, 35):
        best = peer_median(points, graph, "p-extra", step=step, max_exchanges=best).exchanges
    return best


def chebyshev(graph):
    values = np.linalg.eigvalsh(np.eye(len(graph)) - mixing_matrix(graph).toarray())
    return math.sqrt(values[-1] / values[1]) / 2 * math.log(2 / TOL)


def against_p_extra():
    header("graph", "data", "pds", "pds stops", "best P-EXTRA", "Chebyshev bound")
    table = []
    for name, graph in GRAPHS.items():
        for kind in ("clean", "30% at 1e30", "30% colluding"):
            points = data(len(graph), kind)
            table.append([*pds_exchanges(points, graph), best_p_extra(points, graph)])
            table[-1].append(chebyshev(graph))
            row(name, kind, *map(round, table[-1]))
    row("geometric mean", "", *map(round, gmean(table)))
    ours, stops, rival, bound = np.transpose(table)
    print(f"\npds / P-EXTRA: mean {gmean(ours / rival):.2f}, worst {max(ours / rival):.2f}")
    print(f"with its stop: mean {gmean(stops / rival):.2f}, worst {max(stops / rival):.2f}")
    print(f"pds / bound: mean {gmean(ours / bound):.2f}")


def departures():
    """Undo one part of the default at a time, by patching the control."""

    def pinned(owner, name, value):
        return patch.object(owner, name, property(value, lambda *_: None), create=True)

    variants = {
        "the default": contextlib.nullcontext(),
        "no momentum, step 1": pinned(Control, "gear", lambda _: SAFE),
        "the same smoothing at every peer": pinned(Topology, "mass", lambda t: np.ones(t.n)),
        "smoothing fixed at its first value": pinned(Control, "scale", lambda _: 1.0),
    }
    header("variant", *GRAPHS, "n=20, offset 1e6")
    cases = [(data(len(graph), "clean"), graph) for graph in GRAPHS.values()]
    cases.append((data(20, "offset"), cases[0][1]))
    row("pds-paper", *(peer_median(*case, "pds-paper").exchanges for case in cases))
    for name, variant in variants.items():
        with variant:
            counts = [pds_exchanges(*case)[0] for case in cases]
        row(name, *("over 3000" if count > 3000 else count for count in counts))


def times():
    header("problem", "peers, seconds", "central, seconds", "ratio")
    many = np.random.default_rng(0).normal(size=(1000, 100))
    for name, points, graph in [
        ("20 × 1M, ring", clean("20x1M"), make_graph("ring", 20)),
        ("1,000 × 100, 4-regular", many, make_graph("random-regular", 1000)),
    ]:
        peers = measure(lambda p=points, g=graph: peer_median(p, g).median)[1]
        central = measure(lambda p=points: geometric_median(p))[1]
        row(name, f"{peers:.3f}", f"{central:.3f}", f"{peers / central:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--departures", action="store_true", help="the gain of each departure")
    warnings.simplefilter("ignore", RuntimeWarning)  # poor steps run out of exchanges
    if parser.parse_args().departures:
        departures()
    else:
        against_p_extra()
        times()
