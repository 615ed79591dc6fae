"""Time, bytes and peak memory of each peer, as processes on loopback.

Run: python benchmarks/network.py [TOPOLOGY:PEERS:MILLIONS:METHOD...]
"""

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from measure import header, measure, row

from fl_geomedian import geometric_median
from fl_geomedian.network import Peer, init_peers
from fl_geomedian.peers import make_graph
from fl_geomedian.peers.topology import Topology

GRAPHS = [f"{topology}:{n}" for topology in ("ring", "random-regular") for n in (6, 16)]
CASES = [f"{graph}:{run}" for graph in GRAPHS for run in ("4:pds", "4:relay", "10:pds")]
CASES += [f"ring:{n}:0.1:{method}" for n in (6, 16) for method in ("pds", "relay")]


def take_part(method, size, barrier, number, config):
    update = np.random.default_rng(number).standard_normal(size, dtype=np.float32)
    with Peer(config, method=method, timeout=120) as peer:
        barrier.wait()
        result, seconds, peak = measure(lambda: peer.aggregate(update), repeats=1)
        barrier.wait()
    assert result.certified and result.converged and not result.missing
    return seconds, result.bytes_sent / update.nbytes, peak * 2**20 / update.nbytes


def load():
    """What a first round would load."""
    import scipy.fft  # noqa: F401

    Topology(make_graph("ring", 3)).edge_cap("auto")
    geometric_median(np.random.default_rng(0).standard_normal((4, 250_000), dtype=np.float32))


if __name__ == "__main__":
    header("graph", "parameters", "method", "seconds", "sent", "by the busiest", "memory")
    load()
    forks = multiprocessing.get_context("fork")
    for case in sys.argv[1:] or CASES:
        topology, peers, millions, method = case.split(":")
        n, size = int(peers), int(1e6 * float(millions))
        with (
            forks.Manager() as manager,
            ProcessPoolExecutor(n, forks) as pool,
            tempfile.TemporaryDirectory() as folder,
        ):
            configs = init_peers(folder, make_graph(topology, n), tolerate=1)
            part = partial(take_part, method, size, manager.Barrier(n))
            seconds, sent, peaks = np.transpose(list(pool.map(part, range(n), configs)))
        figures = seconds.max(), sent.mean(), sent.max(), peaks.max()
        row(f"{topology} of {n}", f"{millions}M", method, *(f"{x:.1f}" for x in figures))
