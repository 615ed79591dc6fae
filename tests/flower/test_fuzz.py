import pytest

from tests.support.fuzz_strategies import check_one


@pytest.mark.slow
def test_spoilt_replies_never_raise_or_move_the_model_past_the_bound(caplog):
    for seed in range(150):
        check_one(seed)
    lines = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert sum(line.startswith("Dropped") for line in lines) > 100
    assert all(line.isprintable() and len(line) < 3000 for line in lines)
