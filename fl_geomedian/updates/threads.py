"""Spread tiles over the CPUs that this process may use, with results in a fixed order."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from fl_geomedian.checks.types import Floats

_HELD = 1 << 19  # numbers in the parts that wait to be added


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


def summed(work: Callable[[int], Floats], count: int, size: int) -> Floats:
    """Add up `work(0)` to `work(count - 1)`, arrays of `size` numbers, in that order.

    So the number of threads changes no bit of the sum.
    """
    threads = min(cpu_allowance(), count)
    held, total = max(threads, _HELD // max(size, 1)), None
    for first in range(0, count, held):
        for part in _shared_out(work, range(first, min(first + held, count)), threads):
            total = part if total is None else np.add(total, part, out=total)
    assert total is not None
    return total


def _shared_out(work: Callable[[int], Floats], jobs: range, threads: int) -> list[Floats]:
    """Each thread, the caller's too, takes the next job when it is free, and waits for no other."""
    waiting, parts = deque(jobs), {}

    @np.errstate(all="ignore")  # the caller's error state is not inherited
    def take_jobs() -> None:
        try:
            while (job := _next(waiting)) is not None:
                parts[job] = work(job)
        finally:
            waiting.clear()

    with ThreadPoolExecutor(threads) as pool:
        helpers = [pool.submit(take_jobs) for _ in range(min(threads, len(jobs)) - 1)]
        take_jobs()
        for helper in helpers:
            helper.result()
    return [parts[job] for job in jobs]


def _next(waiting: deque[int]) -> int | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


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
