"""Jobs on ranges of an array, which a thread or another machine can run."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

_LONGEST = 1 << 22  # The most values of one array that a job covers.


class Job(NamedTuple):
    """A piece of work that is idempotent, so it can be retried."""

    work: Callable[[], Any]
    size: int  # The number of values that the job covers, which is used to report progress.


Run = Callable[[Sequence[Job]], Iterator[Any]]  # A runner yields the jobs' results in order.


def in_turn(jobs: Sequence[Job]) -> Iterator[Any]:
    """Run jobs one after another in this thread."""
    return (job.work() for job in jobs)


def ranges(size: int) -> list[tuple[int, int]]:
    """Split an array of `size` values into the start and stop of each job."""
    return [(start, min(start + _LONGEST, size)) for start in range(0, size, _LONGEST)]
