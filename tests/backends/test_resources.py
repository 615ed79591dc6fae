import os
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fl_geomedian import geometric_median
from fl_geomedian.backends import threads
from tests.support.memory import peak_memory


def cloud(n, d):
    return np.random.default_rng(0).standard_normal((n, d), dtype="f4")


@pytest.mark.parametrize(("n", "d"), [(20, 400_000), (600, 10_000), (3000, 2000), (300_000, 3)])
def test_the_same_bits_with_any_number_of_threads(n, d, monkeypatch):
    points, results = cloud(n, d), []
    for count in (1, 2, 5, 5):
        monkeypatch.setattr(threads, "cpu_allowance", lambda count=count: count)
        with threadpool_limits(min(count, 2)):
            result = geometric_median(points)
        results.append((result.median.tobytes(), result.distances.tobytes(), result.residual))
    assert len(set(results)) == 1


def test_the_callers_blas_settings_survive_concurrent_calls_and_errors():
    points = cloud(20, 100_000)
    with threadpool_limits(2):
        before = threadpool_info()
        callers = [threading.Thread(target=geometric_median, args=[points]) for _ in range(4)]
        for step in (threading.Thread.start, threading.Thread.join):
            for caller in callers:
                step(caller)
        with pytest.raises(ValueError, match="no point is left"):
            geometric_median([[np.nan]])
        assert all(library in threadpool_info() for library in before)


def test_the_allowance_is_the_least_of_mask_quota_and_setting(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    for text, setting, expected in [
        ("max 100000", "", 8),
        ("250000 100000", "", 3),
        ("max 1", "2", 2),
    ]:
        (tmp_path / "cpu.max").write_text(text)
        quota = threads._container_quota.__wrapped__(tmp_path)
        with monkeypatch.context() as patched:
            patched.setattr(threads, "_container_quota", lambda quota=quota: quota)
            patched.setenv("OMP_NUM_THREADS", setting)
            assert threads.cpu_allowance() == expected


@pytest.mark.parametrize("count", [1, 4])
def test_many_long_vectors_need_no_more_memory_than_few(count):
    def solve():
        assert geometric_median(points).converged

    noise = cloud(1, 1_000_300)[0]
    points = [noise[k : k + 1_000_000] for k in range(300)]
    peak = peak_memory(solve, count)
    assert peak < 3 * points[0].nbytes + 1e6 * (count + 2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f2"])
@pytest.mark.parametrize("options", [{}, {"num_malicious_nodes": 4}])
def test_memory_mapped_files_stream(tmp_path, dtype, options):
    np.save(tmp_path / "points.npy", cloud(60, 500_000).astype(dtype))
    points = list(np.load(tmp_path / "points.npy", mmap_mode="r"))
    peak = peak_memory(lambda: geometric_median(points, **options), threads=2)
    assert peak < 3 * points[0].nbytes + 2 * 10e6
