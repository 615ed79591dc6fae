import flwr
import pytest

from tests.support import apps

# These tests run Flower's SuperLink in process, as it has been built since 1.42. Only the version
# leaves them out, so a private name that moves in a later release makes them fail.
if tuple(map(int, flwr.__version__.split(".")[:2])) < (1, 42):
    collect_ignore = [
        "test_deployed_start.py",
        "test_guard_fallback.py",
        "test_inflation.py",
        "test_uploads.py",
    ]


def _fixture(apis):
    return pytest.fixture(params=apis, ids=str)(lambda request: request.param)


api = _fixture(apps.OURS)
plain = _fixture(apps.PLAIN)
robust = _fixture(apps.ROBUST)
central = _fixture(apps.CENTRAL)
