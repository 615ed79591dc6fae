import os

import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(params=["numpy", "compiled"])
def passes(request, monkeypatch):
    """Run a test as it stands, and again with small data sent down the paths for large data."""
    if request.param == "compiled":
        monkeypatch.setattr("fl_geomedian.median.anchor.LARGE", 1)
        monkeypatch.setattr("fl_geomedian.median.solve.LARGE", 1)
    return request.param
