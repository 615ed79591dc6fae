"""Work on a range of an array, in a form that a thread or another machine can take."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

_LONGEST = 1 << 22  # numbers of one array in a job


class Job(NamedTuple):
    """Doing it twice does no harm."""

    work: Callable[[], Any]
    size: int  # numbers, to measure progress by


Run = Callable[[Sequence[Job]], Iterator[Any]]  # gives the jobs' results in their order


def in_turn(jobs: Sequence[Job]) -> Iterator[Any]:
    """The plainest `Run`."""
    return (job.work() for job in jobs)


def ranges(size: int) -> list[tuple[int, int]]:
    """The start and stop of each job on an array."""
    return [(start, min(start + _LONGEST, size)) for start in range(0, size, _LONGEST)]
