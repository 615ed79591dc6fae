from logging import WARNING

import pytest

from tests.support.apps import notices
from tests.support.fuzz_schedules import check_schedule
from tests.support.fuzz_strategies import check_one


@pytest.mark.slow
def test_spoilt_replies_never_raise_or_move_the_model_past_the_bound(caplog):
    for seed in range(150):
        check_one(seed)
    lines = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert len(notices(caplog, "reply-dropped", WARNING)) > 100
    assert all(line.isprintable() and len(line) < 3000 for line in lines)


@pytest.mark.slow
def test_any_schedule_keeps_the_bound_and_never_stands_still_in_silence():
    seen = {outcome for seed in range(120) for outcome in check_schedule(seed)}
    assert seen >= {
        "within the bound",
        "held by the awaited",
        "still for the missing",
        "still for the idle",
    }
