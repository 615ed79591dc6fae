import pytest

from tests.support import apps


def _fixture(apis):
    return pytest.fixture(params=apis, ids=str)(lambda request: request.param)


api = _fixture(apps.OURS)
plain = _fixture(apps.PLAIN)
robust = _fixture(apps.ROBUST)
central = _fixture(apps.CENTRAL)
