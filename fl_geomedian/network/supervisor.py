"""A small program that runs a trainer, and ends it when the site stops or is killed.

Usage: python supervisor.py OUTCOME_FILE COMMAND...

The site holds the other end of this program's standard input. The system closes that pipe however
the site ends, so even a killed site leaves no trainer. This file imports nothing from the package,
so that it starts at once.
"""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

# A process gets this many seconds between the request to end and being killed.
_GRACE_SECONDS = 5.0
_PR_SET_CHILD_SUBREAPER = 36


class Descendants:
    """The descendants of a process, including those that have lost their parent since `refresh`."""

    def __init__(self, pid: int) -> None:
        self._root = psutil.Process(pid)
        self._known: set[psutil.Process] = set()

    def refresh(self) -> set[psutil.Process]:
        """Look for new descendants, and return all that are still running."""
        with suppress(psutil.Error):
            self._known.update(self._root.children(recursive=True))
        self._known = set(filter(_is_running, self._known))
        return self._known

    def end(self) -> None:
        """Ask all descendants to end, and kill those that do not."""
        asked: set[psutil.Process] = set()
        begun = time.monotonic()
        # A process that cannot be killed, such as one of another user, must not block the site.
        while self.refresh() and time.monotonic() < begun + 2 * _GRACE_SECONDS:
            for process in self._known:
                with suppress(psutil.Error):
                    if time.monotonic() > begun + _GRACE_SECONDS:
                        process.kill()
                    elif process not in asked:
                        asked.add(process)
                        process.terminate()
            time.sleep(0.05)


def _is_running(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def supervise(command: list[str], stop: threading.Event) -> str:
    """Run a command until it ends or `stop` is set. Return how it failed, or "" if it did not."""
    if sys.platform == "linux":
        # Orphans of the trainer then become children of this process, so none can be missed.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    descendants = Descendants(os.getpid())
    try:
        # In a session of its own, a script's `kill 0` does not reach this process.
        trainer = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
    except OSError as error:
        return f"could not be started: {error}"
    try:
        while trainer.returncode is None and not stop.is_set():
            descendants.refresh()
            with suppress(subprocess.TimeoutExpired):
                trainer.wait(0.5)
    finally:
        descendants.end()
    status = trainer.poll()
    # In a container, no other process may collect the orphans' exit statuses.
    psutil.wait_procs(psutil.Process().children(), timeout=0)
    if status is None or stop.is_set():
        return "was stopped"
    if status < 0:
        return f"ended with signal {-status}"
    return f"ended with status {status}" if status else ""


def main() -> None:
    """Supervise the command in the arguments, and write how it ended to the outcome file."""
    outcome, *command = sys.argv[1:]
    stop = threading.Event()

    def watch_site() -> None:
        os.read(0, 1)
        stop.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    threading.Thread(target=watch_site, daemon=True).start()
    failure = supervise(command, stop)
    # A site that was killed and restarted has removed the folder.
    with suppress(FileNotFoundError):
        Path(outcome).write_text(failure, encoding="utf-8", errors="replace")


if __name__ == "__main__":
    main()
