"""Spread tiles over the CPUs that this process may use, with results in a fixed order."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from fl_geomedian.checks.types import Floats
from fl_geomedian.model.vectors import TILE, Tile, Vectors

_HELD = 1 << 18  # numbers in the parts that wait to be added: more keeps threads busier, at memory
_JOBS = 16  # in a pass at most: more would use more threads, but each has a total of its own
_JOB_SIZE = 8 * TILE  # numbers in a job at least, so that it repays the start of a thread

Part = TypeVar("Part")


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


def sum_tiles(
    vectors: Vectors,
    add: Callable[[Tile, Floats], None],
    shape: tuple[int, ...],
    *,
    all_rows: bool = True,
    size: int = TILE,
) -> Floats:
    """One pass: let `add` add each tile's part to a total."""
    tiles = list(vectors.tiles(all_rows=all_rows, size=size))
    count = max(min(_JOBS, vectors.n * vectors.d // _JOB_SIZE, len(tiles)), 1)
    cuts = [len(tiles) * job // count for job in range(count + 1)]

    def work(job: int) -> Floats:
        part = np.zeros(shape)
        for tile in tiles[cuts[job] : cuts[job + 1]]:
            add(tile, part)
        return part

    return summed(work, count, math.prod(shape))


def summed(work: Callable[[int], Floats], count: int, size: int) -> Floats:
    """Add up `work(0)` to `work(count - 1)`, arrays of `size` numbers, in that order.

    So the number of threads changes no bit of the sum.
    """
    threads = min(cpu_allowance(), count)
    # A batch is a multiple of the threads, so that none of them idles during its last job.
    held = threads * max(_HELD // max(size * threads, 1), 1)
    total = None
    for first in range(0, count, held):
        for part in in_threads(work, range(first, min(first + held, count))):
            total = part if total is None else np.add(total, part, out=total)
        del part  # The next batch can then reuse its memory.
    assert total is not None
    return total


def in_threads(work: Callable[[int], Part], jobs: range) -> list[Part]:
    """Each thread, the caller's too, takes the next job when it is free, and waits for no other.

    These are plain threads, since a pool refuses work once the main thread has returned.
    """
    waiting, parts = deque(jobs), {}
    errors: list[BaseException] = []

    @np.errstate(all="ignore")  # the caller's error state is not inherited
    def take_jobs() -> None:
        try:
            while (job := _next(waiting)) is not None:
                parts[job] = work(job)
        except BaseException as error:
            waiting.clear()
            errors.append(error)

    helpers = []
    with suppress(RuntimeError):  # no further thread may start, so the others do its share
        for _ in range(min(cpu_allowance(), len(jobs)) - 1):
            helper = threading.Thread(target=take_jobs, name="geomedian-pass")
            helper.start()
            helpers.append(helper)
    take_jobs()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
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
