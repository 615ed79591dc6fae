"""A round of "pds" beside gloo's all-reduce, which has no TLS and checks nothing. All on loopback.

Run: python benchmarks/all_reduce.py [PEERS MILLIONS [ROUNDS]]

A short round comes first, to load the kernels and open the connections. Memory is the largest
rise in a peer's peak during a round, and needs Linux.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from measure import header, peak_memory, row

from fl_geomedian.network import Peer, init_peers
from fl_geomedian.peers import make_graph

WARM_UP = 1 << 21  # This is the shortest update for which a peer loads its kernels.


def take_part(size, rounds, folder, barrier, configs, number):
    import torch
    import torch.distributed as gloo

    def timed(work):
        barrier.wait()
        begun, cpu = time.perf_counter(), os.times()
        result = work()
        barrier.wait()
        return result, [time.perf_counter() - begun, *np.subtract(os.times(), cpu)[:2]]

    torch.set_num_threads(1)
    gloo.init_process_group("gloo", f"file://{folder}/gloo", rank=number, world_size=len(configs))
    rng, rows = np.random.default_rng(number), []
    with Peer(configs[number], timeout=300) as peer:
        for length in [min(WARM_UP, size)] + [size] * rounds:
            update = rng.standard_normal(length, dtype=np.float32)
            plain = np.median(
                [timed(partial(gloo.all_reduce, torch.tensor(update)))[1][0] for _ in range(3)]
            )
            before = peak_memory(reset=True)
            result, times = timed(partial(peer.aggregate, update))
            peak = peak_memory()
            assert result.certified and result.converged and not result.missing
            rows.append([plain, *times, result.bytes_sent / update.nbytes, peak - before, peak])
    return rows[1:]


if __name__ == "__main__":
    os.environ.update(GLOO_SOCKET_IFNAME="lo", GRPC_VERBOSITY="NONE")
    n, millions = (int(sys.argv[1]), float(sys.argv[2])) if sys.argv[1:] else (6, 10)
    rounds = int(sys.argv[3]) if sys.argv[3:] else 3
    spawn = multiprocessing.get_context("spawn")
    with (
        spawn.Manager() as manager,
        ProcessPoolExecutor(n, spawn) as pool,
        tempfile.TemporaryDirectory() as folder,
    ):
        configs = init_peers(folder, make_graph("ring", n), tolerate=1)
        part = partial(take_part, int(1e6 * millions), rounds, folder, manager.Barrier(n), configs)
        figures = np.array(list(pool.map(part, range(n))))
    turns = figures[..., :5].mean(axis=0)
    rise, peak = figures[..., 5:].max(axis=(0, 1))
    plain, ours, user, kernel, sent = np.median(turns, axis=0)
    header(
        "all-reduce",
        "pds",
        "ratio",
        "a peer's CPU",
        "of it in the kernel",
        "models sent",
        "memory",
        "whole process",
    )
    ratio, cpu = np.median(turns[:, 1] / turns[:, 0]), user + kernel
    row(
        f"{plain:.2f} s",
        f"{ours:.2f} s",
        f"{ratio:.1f}",
        f"{cpu:.2f} s",
        f"{kernel / cpu:.0%}",
        f"{sent:.2f}",
        f"{rise:.0f} MB",
        f"{peak:.0f} MB",
    )
