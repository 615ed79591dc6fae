"""Start processes on loopback, and end them and their children by id."""

import contextlib
import itertools
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

from fl_geomedian.experiments.engines.offline import offline_settings

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 12
_PORTS = itertools.cycle(range(20_000 + 1000 * _WORKER, 21_000 + 1000 * _WORKER))


def free_ports(count):
    """From a block of this worker's own, below the ports that outgoing connections are given."""

    def free(port):
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return True
        return False

    return list(itertools.islice(filter(free, _PORTS), count))


def offline_environment(home):
    home.mkdir(parents=True, exist_ok=True)
    return os.environ | offline_settings(home) | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


def end(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        parent.suspend()  # so that it starts no more children
        for one in [*parent.children(recursive=True), parent]:
            with contextlib.suppress(psutil.NoSuchProcess):
                one.kill()
    process.wait()


@contextlib.contextmanager
def started(command, **options):
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                end(process)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return outcome


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
