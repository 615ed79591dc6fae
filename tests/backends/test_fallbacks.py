"""Whatever befalls the kernels, their cache or the threads, the result is right."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest

from fl_geomedian import geometric_median
from fl_geomedian.backends import threads
from fl_geomedian.backends.numba_backend.jit import compiled
from tests.support.processes import ROOT

LARGE_MEDIAN = """
import sys, threading
from fl_geomedian import geometric_median
from tests.support.problems import known_median, norm

def solve():
    points, weights = known_median(9, 300_000)
    result = geometric_median(points.astype("f4"), weights)
    print(result.converged and norm(result.median) < 1e-5)
"""


def child(code, folder=ROOT, **environment):
    command, environment = [sys.executable, "-c", code], os.environ | environment
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


def triple(value):
    return 3 * value


def loads_from_disk():
    """Call a kernel as a new process would."""
    kernel = compiled()(triple)
    assert kernel(14) == 42
    return bool(kernel.stats.cache_hits)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-1],
        lambda content: bytes(len(content)),
        lambda content: content[:500] + bytes([content[500] ^ 1]) + content[501:],
    ],
)
def test_a_damaged_kernel_is_compiled_anew_and_replaced(cache, damage):
    assert not loads_from_disk()
    (file,) = cache.rglob("*.kernel")
    file.write_bytes(damage(file.read_bytes()))
    assert not loads_from_disk()
    assert loads_from_disk()


def test_a_kernel_that_can_be_neither_read_nor_replaced(cache):
    loads_from_disk()
    (file,) = cache.rglob("*.kernel")
    file.unlink()
    file.mkdir()
    assert not loads_from_disk()


def test_a_full_disk_leaves_nothing_behind(cache, monkeypatch):
    def write_some(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_some)
    assert not loads_from_disk()
    assert not [path for path in cache.rglob("*") if path.is_file()]


@pytest.mark.slow
def test_a_change_to_any_file_of_the_kernels_outdates_them_all(tmp_path):
    package = tmp_path / "fl_geomedian"
    shutil.copytree(ROOT / package.name, package, ignore=shutil.ignore_patterns("*.kernel"))
    code = "from fl_geomedian.backends.numba_backend.kernels import strip_width as kernel\n"
    code += "kernel(5); print(bool(kernel.stats.cache_hits))"
    assert [child(code, tmp_path)[0] for _ in range(2)] == ["False", "True"]
    with (package / "backends/numba_backend/lanes.py").open("a") as lanes:
        lanes.write("# upgraded\n")
    assert child(code, tmp_path)[0] == "False"


@pytest.mark.parametrize(
    ("start", "environment"),
    [("", {"NUMBA_DISABLE_JIT": "1"}), ("sys.modules['numba'] = None", {})],
    ids=["disabled", "missing"],
)
@pytest.mark.slow
def test_numpy_stands_in_for_numba_and_says_so_once(start, environment):
    output, log = child(f"{LARGE_MEDIAN}\n{start}\nsolve(); solve()", **environment)
    assert output.split() == ["True", "True"]
    assert log.count("numba cannot be used") == 1


@pytest.mark.slow
def test_the_first_median_may_come_after_the_main_thread_has_returned():
    code = "threading.Thread(target=lambda: [threading.main_thread().join(), solve()]).start()"
    assert child(LARGE_MEDIAN + code, OMP_NUM_THREADS="2") == ("True", "")


def test_the_caller_does_all_the_work_if_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    points = np.random.default_rng(0).standard_normal((9, 300_000), "f4")
    monkeypatch.setattr(threads, "cpu_allowance", lambda: 2)
    expected = geometric_median(points).median
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert np.array_equal(geometric_median(points).median, expected)


def test_an_error_in_any_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(threads, "cpu_allowance", lambda: 3)
    with pytest.raises(ZeroDivisionError):
        threads.summed(lambda job: np.full(1, 1 / (job - 5)), 9, 1)
