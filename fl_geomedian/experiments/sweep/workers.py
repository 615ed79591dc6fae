"""Run cells on this machine's cores or on a Ray cluster, and yield each as it finishes."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from fl_geomedian.experiments.attacks.registry import attack_version
from fl_geomedian.experiments.baselines.versions import aggregator_version
from fl_geomedian.experiments.config import RunConfig
from fl_geomedian.experiments.engines.run import run
from fl_geomedian.experiments.result import RunResult


def _died(cell: RunConfig) -> RunResult:
    return RunResult(
        cell,
        "crashed",
        "its process died, twice",
        attack_version=attack_version(cell.attack),
        aggregator_version=aggregator_version(cell.aggregator),
    )


def run_cell(config: RunConfig, logs: Path | None = None) -> RunResult:
    """Run one cell on a single thread, since the other cores run other cells."""
    os.environ["OMP_NUM_THREADS"] = "1"
    with threadpool_limits(1):
        return replace(run(config, logs=logs), model={})


def _end_with(lifeline: Any) -> None:
    """Make a worker ignore Ctrl-C, and exit when the sweep closes its end of the pipe or dies."""

    def watch() -> None:
        try:
            lifeline.poll(None)
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def run_locally(
    cells: Sequence[RunConfig], jobs: int, logs: Path | None = None
) -> Iterator[RunResult]:
    """Run cells in up to `jobs` processes, and yield each result as it finishes.

    Each process has a pool of its own, so a process that dies affects only its own cell, which is
    tried once more.
    """
    spawn = multiprocessing.get_context("spawn")
    lifeline, parent_end = spawn.Pipe(duplex=False)
    waiting = deque(cells)
    retried = set()
    idle: list[ProcessPoolExecutor] = []
    running: dict[Future[RunResult], tuple[RunConfig, ProcessPoolExecutor]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < jobs:
                pool = idle.pop() if idle else ProcessPoolExecutor(1, spawn, _end_with, (lifeline,))
                cell = waiting.popleft()
                running[pool.submit(run_cell, cell, logs)] = cell, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                cell, pool = running.pop(future)
                if not isinstance(future.exception(), BrokenProcessPool):
                    idle.append(pool)
                    yield future.result()
                elif cell in retried:
                    yield _died(cell)
                else:
                    retried.add(cell)
                    waiting.append(cell)
    finally:
        for pool in idle:
            pool.shutdown()
        parent_end.close()


def run_on_ray(
    cells: Sequence[RunConfig], address: str, logs: Path | None = None
) -> Iterator[RunResult]:
    """Run cells on a Ray cluster, and yield each result as it finishes.

    Every node needs this package, the data and the user's own modules.
    """
    if ":" not in address:  # With any other address, Ray would look for a cluster or start one.
        raise ValueError(f"the Ray address must be HOST:PORT or ray://HOST:PORT, not {address!r}")
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    ray.init(address=address, log_to_driver=False)
    try:
        task: Any = ray.remote(num_cpus=1, max_retries=1)(run_cell)
        running = {task.remote(cell, logs): cell for cell in cells}
        while running:
            (done,), _ = ray.wait(list(running))
            cell = running.pop(done)
            try:
                yield ray.get(done)
            except ray.exceptions.WorkerCrashedError:
                yield _died(cell)
    finally:
        ray.shutdown()
