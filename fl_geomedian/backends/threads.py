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

# Partial sums of this many numbers may wait to be added. More would keep threads busier, but take
# more memory.
_HELD = 1 << 18
# A pass has at most this many jobs. More could use more threads, but each job holds its own partial
# sum.
_JOBS = 16
# A job has at least this many numbers, so that it repays the start of a thread.
_JOB_SIZE = 8 * TILE

Part = TypeVar("Part")


@cache
def _container_quota(root: Path = Path("/sys/fs/cgroup")) -> float:
    """Return the CPU quota of cgroups v2 or v1, or infinity if there is none."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(w) for name in names for w in (root / name).read_text().split())
            if quota > 0:
                return math.ceil(quota / period)
    return math.inf


def cpu_allowance() -> int:
    """Count the CPUs allowed by the affinity mask, the container's quota and OMP_NUM_THREADS."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    requested = os.environ.get("OMP_NUM_THREADS", "")
    limit = int(requested) if requested.isdecimal() and int(requested) > 0 else math.inf
    return int(min(cpus or 1, _container_quota(), limit))


def sum_tiles(
    vectors: Vectors,
    add: Callable[[Tile, Floats], None],
    shape: tuple[int, ...],
    *,
    all_rows: bool = True,
    size: int = TILE,
) -> Floats:
    """Make one pass, in which `add(tile, total)` adds each tile's part to an array of `shape`."""
    tiles = list(vectors.tiles(all_rows=all_rows, size=size))
    count = max(min(_JOBS, vectors.n * vectors.d // _JOB_SIZE, len(tiles)), 1)
    bounds = [len(tiles) * job // count for job in range(count + 1)]

    def work(job: int) -> Floats:
        part = np.zeros(shape)
        for tile in tiles[bounds[job] : bounds[job + 1]]:
            add(tile, part)
        return part

    return summed(work, count, math.prod(shape))


def summed(work: Callable[[int], Floats], count: int, size: int) -> Floats:
    """Add up `work(0)` to `work(count - 1)`, which are arrays of `size` numbers.

    The order of the additions is fixed, so the number of threads changes no bit of the sum.
    """
    threads = min(cpu_allowance(), count)
    # A batch is a multiple of the threads, so that none of them idles during its last job.
    batch_size = threads * max(_HELD // max(size * threads, 1), 1)
    total = None
    for first in range(0, count, batch_size):
        for part in in_threads(work, range(first, min(first + batch_size, count))):
            total = part if total is None else np.add(total, part, out=total)
        del part  # The next batch can then reuse its memory.
    assert total is not None
    return total


def in_threads(work: Callable[[int], Part], jobs: range) -> list[Part]:
    """Run `work` on each job in parallel. The calling thread takes part.

    These are plain threads, since a pool refuses work once the main thread has returned.

    Parameters
    ----------
    work
        A function of a job's number. The first error that it raises reaches the caller.
    jobs
        The numbers of the jobs. Each thread takes the next one when it is free.

    Returns
    -------
    The results, in the order of `jobs`.

    Examples
    --------
    >>> in_threads(lambda job: job * job, range(4))
    [0, 1, 4, 9]
    """
    waiting, parts = deque(jobs), {}
    errors: list[BaseException] = []

    @np.errstate(all="ignore")  # A new thread does not inherit the caller's error state.
    def take_jobs() -> None:
        try:
            while (job := _next(waiting)) is not None:
                parts[job] = work(job)
        except BaseException as error:
            waiting.clear()
            errors.append(error)

    workers = []
    with suppress(RuntimeError):  # If a thread cannot start, the others do its work.
        for _ in range(min(cpu_allowance(), len(jobs)) - 1):
            worker = threading.Thread(target=take_jobs, name="geomedian-pass")
            worker.start()
            workers.append(worker)
    take_jobs()
    for worker in workers:
        worker.join()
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
    """Limit BLAS to one thread and silence NumPy's warnings. The solver checks for overflow."""
    _BLAS.enter()
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _BLAS.leave()
