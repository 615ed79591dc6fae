"""Spread tiles over the CPUs that this process may use, with results in a fixed order."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")


@cache
def _container_quota(root: Path = Path("/sys/fs/cgroup")) -> float:
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(w) for name in names for w in (root / name).read_text().split())
            if quota > 0:
                return math.ceil(quota / period)
    return math.inf


def cpu_allowance() -> int:
    """Count the CPUs allowed by the affinity mask, the container's quota and OMP_NUM_THREADS."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    limit = int(asked) if asked.isdecimal() and int(asked) > 0 else math.inf
    return int(min(cpus or 1, _container_quota(), limit))


def in_order(work: Callable[[Job], Outcome], jobs: Sequence[Job]) -> Iterator[Outcome]:
    """Yield `work(job)` for each job. Sums taken in this order ignore the thread count."""
    threads = min(cpu_allowance(), len(jobs))
    if threads <= 1:
        yield from map(work, jobs)
        return
    quiet = np.errstate(all="ignore")(work)  # the caller's error state is not inherited
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Outcome]] = deque()
        for job in jobs:
            running.append(pool.submit(quiet, job))
            if len(running) > threads + 1:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


class _BlasLimit:
    """BLAS threads are a global setting: the first caller in sets it, the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None
        self._limit: Any = None

    def enter(self) -> None:
        with self._lock:
            self._controller = self._controller or ThreadpoolController()
            if not self._users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_BLAS = _BlasLimit()


@contextmanager
def numerics() -> Iterator[None]:
    """Compute with one BLAS thread for each of ours, and silently: overflows are checked for."""
    _BLAS.enter()
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _BLAS.leave()
