"""Measure memory in a way that depends neither on the machine nor on the tests that ran before."""

import tracemalloc
from unittest import mock


def peak_memory(work, threads=1):
    """The most bytes that `work()` holds at once, when the solver uses this many threads.

    Each thread has buffers of its own, so their number is fixed here. Imports and numba's compiler
    also allocate, so `work` runs twice, and only the second call is counted.
    """
    with mock.patch("fl_geomedian.backends.threads.cpu_allowance", lambda: threads):
        work()
        tracemalloc.start()
        try:
            work()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
