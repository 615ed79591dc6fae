"""Run the jobs of a streamed median on this machine's threads, or on a Ray cluster."""

import logging
import os
import socket
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fl_geomedian.backends.threads import cpu_allowance, in_threads
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.files.jobs import Job, Run

_AT_ONCE = 16  # Each thread gets about this many jobs before all wait for the slowest.
_TASK = 1 << 24  # A Ray task covers at least this many values, to be worth its overhead.
_RETRIES = 5


def on_threads(jobs: Sequence[Job]) -> Iterator[Any]:
    """Run jobs on all CPUs that this process may use, and yield their results in order."""
    step = _AT_ONCE * cpu_allowance()
    for first in range(0, len(jobs), step):
        yield from in_threads(lambda k: jobs[k].work(), range(first, min(first + step, len(jobs))))


@contextmanager
def on_ray(address: str) -> Iterator[Run]:
    """Yield a runner for the Ray cluster whose head listens at HOST:PORT.

    This machine must be a node of that cluster.
    """
    _check_listening(address)
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    def run(jobs: Sequence[Job]) -> Iterator[Any]:
        pending: deque[Any] = deque()
        try:
            for batch in _batches(jobs):
                pending.append(task.remote(batch))
                if len(pending) > 4 * cpus:
                    yield from ray.get(pending.popleft())
            while pending:
                yield from ray.get(pending.popleft())
        except (ray.exceptions.RayError, ModuleNotFoundError) as error:
            raise ValueError(
                f"a job failed on the Ray cluster: {quoted(getattr(error, 'cause', error), 300)}. "
                "Every node needs this package, and the inputs and the output under the same paths"
            ) from error

    try:
        ray.init(address=address, logging_level=logging.ERROR, log_to_driver=False)
    except (ConnectionError, RuntimeError) as error:
        raise ValueError(f"cannot join Ray at {address}: {quoted(error, 300)}") from error
    try:
        task: Any = ray.remote(max_retries=_RETRIES, scheduling_strategy="SPREAD")(_work)
        cpus = ray.cluster_resources().get("CPU", 0)  # type: ignore[no-untyped-call]
        if not cpus:
            raise ValueError(f"the Ray cluster at {address} has no CPU to run jobs on")
        yield run
    finally:
        ray.shutdown()


def _check_listening(address: str) -> None:
    """Fail quickly if nothing listens at the address, which Ray would retry for many minutes."""
    host, _, port = address.rpartition(":")
    if not host or not port.isdecimal() or "/" in host:
        raise ValueError(f"--ray-address must be the head's HOST:PORT, not {quoted(address)}")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, OverflowError) as error:
        raise ValueError(f"no Ray cluster answers at {address}: {error}") from error


def _batches(jobs: Sequence[Job]) -> Iterator[list[Job]]:
    batch, size = [], 0
    for number, job in enumerate(jobs, 1):
        batch.append(job)
        size += job.size
        if size >= _TASK or number == len(jobs):
            yield batch
            batch, size = [], 0


def _work(batch: list[Job]) -> list[Any]:
    return [job.work() for job in batch]
