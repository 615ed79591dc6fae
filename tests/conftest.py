import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from fl_geomedian.checks.arrays import is_tensor

os.environ.update(FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:  # one runtime at a time: each fills the machine
        if item.get_closest_marker("runtime"):
            item.add_marker(pytest.mark.xdist_group("runtime"))


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all of torch, Flower and the tests again
    gc.set_threshold(20_000)


def _take_path(name, monkeypatch):
    if name != "numpy":
        monkeypatch.setattr("fl_geomedian.backends.choice.LARGE", 1)
    if name in ("numpy", "device"):
        monkeypatch.setattr("fl_geomedian.backends.choice._unusable", {"numba"})
    if name == "direct":
        monkeypatch.setattr("fl_geomedian.backends.choice._MANY", 0)
        monkeypatch.setattr("fl_geomedian.median.solve._FEW", 0)
    if name == "device":
        monkeypatch.setattr("tests.support.solver.AS_TENSORS", True)
        monkeypatch.setattr("fl_geomedian.model.points.on_accelerator", is_tensor)


@pytest.fixture(params=["numpy", "compiled"])
def passes(request, monkeypatch):
    """Run a test on NumPy's passes and on the compiled ones, whatever the size of its data."""
    _take_path(request.param, monkeypatch)


@pytest.fixture(params=["numpy", "compiled", "direct", "device"])
def every_path(request, monkeypatch):
    """The same, and on the paths for many points and accelerators, via `tests.support.solver`."""
    _take_path(request.param, monkeypatch)


@pytest.fixture
def no_figures(monkeypatch):
    """Leave the figures out of a sweep's report. They take most of a small sweep's time."""
    monkeypatch.setattr("fl_geomedian.experiments.report.page._fitting", lambda *_: "")


@pytest.fixture
def passes_made(monkeypatch):
    """The shape of the data that each pass read."""
    from fl_geomedian.backends import numpy_backend
    from fl_geomedian.backends.numba_backend import integer_gram, sketch

    shapes = []
    tiled = [(module, "sum_tiles") for module in (numpy_backend, integer_gram, sketch)]
    for owner, name in [*tiled, (numpy_backend.Vectors, "finite")]:
        real = getattr(owner, name)

        def spy(vectors, *arguments, real=real, **options):
            shapes.append((vectors.n, vectors.d))
            return real(vectors, *arguments, **options)

        monkeypatch.setattr(owner, name, spy)
    return shapes
