"""Time, bytes and peak memory of each peer, as processes on loopback, with a million parameters.

Run: python benchmarks/network.py
"""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from measure import header, measure, row

from fl_geomedian import geometric_median
from fl_geomedian.network import Peer, init_peers
from fl_geomedian.peers import make_graph
from fl_geomedian.peers.topology import Topology

CASES = [("ring", 4), ("ring", 8), ("complete", 4)]


def take_part(method, barrier, number, config):
    update = np.random.default_rng(number).standard_normal(1_000_000, dtype=np.float32)
    Topology(make_graph("ring", 3)).edge_cap("auto")  # load what the first round would
    geometric_median(update.reshape(4, -1))
    with Peer(config, method=method, timeout=120) as peer:
        barrier.wait()
        result, seconds, peak = measure(lambda: peer.aggregate(update), repeats=1)
    return seconds, result.bytes_sent / 1e6, peak, result.exchanges


if __name__ == "__main__":
    header(
        "graph",
        "method",
        "seconds",
        "exchanges",
        "MB sent by a peer",
        "peak MB of a peer",
        "MB/s, all",
    )
    spawn = multiprocessing.get_context("spawn")
    for topology, n in CASES:
        with spawn.Manager() as manager, ProcessPoolExecutor(n, spawn) as pool:
            for method in ("pds", "relay"):
                with tempfile.TemporaryDirectory() as folder:
                    configs = init_peers(folder, make_graph(topology, n))
                    part = partial(take_part, method, manager.Barrier(n))
                    seconds, sent, peaks, exchanges = np.transpose(
                        list(pool.map(part, range(n), configs))
                    )
                figures = exchanges[0], sent.mean(), peaks.max(), sent.sum() / seconds.max()
                row(f"{topology} of {n}", method, f"{seconds.max():.1f}", *map(round, figures))
