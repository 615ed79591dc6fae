import os
import subprocess
import sys
import textwrap
import threading

import numba
import numpy as np
import pytest

from fl_geomedian import geometric_median
from fl_geomedian.aggregate.warm_up import passes_for, warm_up
from fl_geomedian.backends import background
from fl_geomedian.backends.numba_backend import integer_gram, kernels, probe, row_kernels, sketch
from fl_geomedian.defences.settings import Settings
from tests.support.hostile import attacked
from tests.support.processes import ROOT

pytestmark = pytest.mark.filterwarnings("ignore:.*non-finite point")

ENTRIES = {  # the kernels that Python calls
    kernels: ["combine", "form", "gram", "measure"],
    row_kernels: ["pull", "pull_short"],
    integer_gram: ["_add_products"],
    probe: ["_probe"],
    sketch: ["_project"],
}


@pytest.fixture
def called(monkeypatch):
    """The kernels that Python calls, each with the types that it is compiled for."""
    background.wait()
    seen = set()

    def watch(module, name):
        kernel = getattr(module, name)

        def spy(*arguments):
            seen.add((module.__name__, name, tuple(map(numba.typeof, arguments))))
            return kernel(*arguments)

        spy._numba_type_ = numba.typeof(kernel)  # for other kernels that call it
        return spy

    for module, names in ENTRIES.items():
        for name in names:
            monkeypatch.setattr(module, name, watch(module, name))
    monkeypatch.setattr(background, "_worker", background._Worker())
    return seen


@pytest.mark.parametrize(
    ("n", "d", "dtype", "options"),
    [
        (10, 40_000, "f4", {}),
        (10, 40_000, "f2", {}),
        (10, 40_000, "f8", {}),
        (10, 40_000, "f4", {"tol": 1e-9}),
        (10, 26_000, "f4", {"num_malicious_nodes": 2}),  # large only with the origin
        (210, 8200, "f4", {}),
        (300, 1000, "f4", {}),
        (300, 1000, "f2", {}),
        (70_000, 4, "f4", {}),
    ],
)
@pytest.mark.slow
def test_a_median_needs_no_other_kernel_even_under_attack(n, d, dtype, options, called):
    warm_up(n, d, dtype, Settings(**options))
    background.wait()
    warmed = called.copy()
    called.clear()
    for seed in range(8):
        with np.errstate(all="ignore"):
            points = attacked(seed, n, d, 0.2 * bool(seed)).astype(dtype)
        geometric_median(points, **options)
    assert called and called <= warmed


def test_other_ways_are_left_alone():
    def names(*shape, **options):
        return [one.name for one in passes_for(*shape, Settings(**options))]

    assert names(10, 10**9, "f4")[:2] == ["difference_gram", "form"]
    assert "probe" not in names(10, 10**9, "f4")
    assert not any(one.short_rows for one in passes_for(10, 10**9, "f4", Settings()))
    assert "pull" not in names(10, 10**6, "f4", num_malicious_nodes=2)
    assert "difference_gram" not in names(10, 10**6, "f8")
    assert names(10, 20_000, "c8") == names(10, 40_000, ">f4")


@pytest.mark.parametrize(
    "shape", [(10, 1000, "f4"), (10, 10**6, "i8"), (0, 10**6, "f4"), (5, 0, "f4"), (5, 5, "junk")]
)
def test_no_thread_starts_where_no_kernel_is_used(shape, called):
    warm_up(*shape, Settings())
    assert background._worker.thread is None


def test_jobs_run_once_beside_the_caller_and_may_fail(called):
    go, done = threading.Event(), []
    jobs = [go.wait, lambda: 1 / 0, lambda: done.append(threading.current_thread())]
    background.run_once(jobs)
    background.run_once(jobs)
    assert not done
    go.set()
    background.wait()
    background.run_once(jobs)
    background.wait()
    assert done == [background._worker.thread]


def in_a_cold_process(folder, code):
    """Run `code` once the background thread is inside the compiler."""
    start = """
        import os, signal, threading
        import numpy as np
        from numba.core import event
        from fl_geomedian import geometric_median
        from fl_geomedian.defences.settings import Settings
        from fl_geomedian.aggregate.warm_up import warm_up

        compiling = threading.Event()
        class Watcher(event.Listener):
            on_start = on_end = lambda *_: compiling.set()
        event.register("numba:run_pass", Watcher())
        warm_up(10, 40_000, "f8", Settings())
        compiling.wait()
    """
    command = [sys.executable, "-c", textwrap.dedent(start) + textwrap.dedent(code)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    done = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.slow
def test_an_exit_abandons_the_kernel_in_hand(tmp_path):
    in_a_cold_process(tmp_path, "")
    assert not list(tmp_path.rglob("kernels.gram*"))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.slow
def test_a_fork_and_a_median_may_come_meanwhile(tmp_path):
    code = """
        import numba, warnings
        warnings.simplefilter("ignore", DeprecationWarning)  # Python's own, on forks with threads
        if not os.fork():
            signal.alarm(100)
            os._exit(numba.njit(lambda: 0)())
        assert geometric_median(np.random.default_rng(0).normal(size=(10, 40_000))).converged
        assert os.wait()[1] == 0
    """
    in_a_cold_process(tmp_path, code)
