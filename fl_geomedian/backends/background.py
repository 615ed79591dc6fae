"""Compile in a thread that is out of the compiler whenever the process forks or exits.

A child that is forked during a compilation inherits locks that nobody will release, and a thread
that is inside LLVM while the process exits can crash it.
"""

import atexit
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from typing import Any

Job = Callable[[], object]


class _Worker:
    """Runs each job once, in the order given, in one thread that ends when none is left."""

    def __init__(self) -> None:
        self._lock = threading.Lock()  # over the next three
        self._waiting: deque[Job] = deque()
        self._seen: set[Job] = set()
        self._running = False
        self._busy = threading.RLock()  # held during a job
        self._turn = threading.Lock()  # lets a fork in before the next job
        self._exiting = False
        self.thread: threading.Thread | None = None

    def add(self, jobs: Iterable[Job]) -> None:
        with self._lock:
            new = [job for job in dict.fromkeys(jobs) if job not in self._seen]
            self._seen.update(new)
            self._waiting.extend(new)
            if self._waiting and not self._running and not self._exiting:
                thread = threading.Thread(target=self._run, name="geomedian-warm-up", daemon=True)
                thread.start()
                self.thread, self._running = thread, True

    def pause(self) -> None:
        """Wait for the present job, and start no other until `resume`."""
        if threading.current_thread() is not self.thread:
            with self._turn:
                self._busy.acquire()

    def resume(self) -> None:
        if threading.current_thread() is not self.thread:
            self._busy.release()

    def stop(self) -> None:
        """Abandon the present job at the compiler's next pass, and all others."""
        self._exiting = True
        with self._busy:
            pass

    def give_up_if_exiting(self) -> None:
        if self._exiting and threading.current_thread() is self.thread:
            raise SystemExit  # which ends a thread in silence, and which numba does not catch

    def _run(self) -> None:
        while (job := self._next()) is not None:
            with self._turn:
                pass
            # The call that needs the kernel will meet the same error, and report it.
            with self._busy, suppress(Exception, SystemExit):
                self.give_up_if_exiting()
                _watch_passes()
                self.give_up_if_exiting()
                job()

    def _next(self) -> Job | None:
        with self._lock:
            self._running = bool(self._waiting) and not self._exiting
            return self._waiting.popleft() if self._running else None


_worker = _Worker()


def run_once(jobs: Iterable[Job]) -> None:
    """Queue those of `jobs` that this process has not been given before, and return at once."""
    _worker.add(jobs)


def wait() -> None:
    """Return when the jobs given so far are done."""
    if (thread := _worker.thread) is not None:
        thread.join()


@cache
def _watch_passes() -> None:
    from numba.core import event

    class Watcher(event.Listener):  # type: ignore[misc]
        def on_start(self, _event: Any) -> None:
            _worker.give_up_if_exiting()

        def on_end(self, _event: Any) -> None:
            pass

    event.register("numba:run_pass", Watcher())


def _start_afresh() -> None:
    global _worker
    _worker = _Worker()


atexit.register(lambda: _worker.stop())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _worker.pause(),
        after_in_parent=lambda: _worker.resume(),
        after_in_child=_start_afresh,
    )
