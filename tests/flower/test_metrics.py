import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_geomedian.flower.round.metrics import average_metrics
from tests.support.apps import Api, codes, notices

START = {"0": np.zeros(3)}


def skewed(node):
    own = {"num-examples": 1000, "accuracy": 0.2} if node == 1 else {"accuracy": 0.9}
    return own | {"loss": float(node)}


def test_a_users_function_gets_every_good_reply_as_it_was_sent(api, caplog):
    def metrics(node):
        return {f"site{node}": node, "auc": float("nan")} | (
            {"num-examples": 0} if node == 5 else {}
        )

    def merged(replies, *_):
        own = [reply[1] if api.legacy else reply["metrics"] for reply in replies]
        return {key: value for metrics in own for key, value in metrics.items()}

    got = api.run(
        START, metrics=metrics, train_metrics_aggr_fn=merged, evaluate_metrics_aggr_fn=merged
    )
    for reported in (got.train, got.evaluate):
        assert [reported.get(f"site{node}") for node in range(1, 6)] == [1, 2, 3, 4, None]
        assert np.isnan(reported["auc"])
    assert not {"metrics-function-failed", "metrics-function-no-dict"} & set(codes(caplog))


def test_the_fallback_to_regular_replies_is_logged(api, caplog):
    def least(replies, *_):
        return {"least": min((r[1] if api.legacy else r["metrics"])["x"] for r in replies)}

    got = api.run(START, metrics=lambda k: {"x": k} if k > 1 else {}, train_metrics_aggr_fn=least)
    assert got.train["least"] == 2
    assert len(notices(caplog, "metrics-function-failed", 30, naming="KeyError")) == 3


def test_means_are_fedavgs(api, caplog):
    got = api.run(START, metrics=skewed, rounds=1)
    assert got.evaluate["accuracy"] == 0.9
    assert len(notices(caplog, "metrics-are-medians")) == 1
    caplog.clear()
    got = api.serve(api.build(START, metrics="mean"), START, rounds=1, metrics=skewed)
    flowers = Api(False, "Flower").run(START, metrics=skewed, rounds=1).evaluate
    for reported in (got.train, got.evaluate):
        assert {key: reported[key] for key in flowers} == pytest.approx(flowers)
    assert got.evaluate.get("(loss)", flowers["loss"]) == pytest.approx(flowers["loss"])
    assert not notices(caplog, "metrics-are-medians")


values = st.floats(-1e300, 1e300)
nothing = st.sampled_from([float("nan"), float("inf"), [1.0], "text", None])


@given(st.lists(values, min_size=1, max_size=7), st.lists(nothing, max_size=3), st.data())
def test_a_median_lies_among_the_honest_values_if_they_are_most_of_those_given(honest, none, data):
    hostile = data.draw(st.lists(values | nothing, max_size=len(honest) - 1))
    reports = [{} if value is None else {"x": value} for value in honest + none + hostile]
    median = average_metrics(reports, None).get("x")
    assert not isinstance(median, float) or min(honest) <= median <= max(honest)
    assert median is not None or none or len(set(honest)) > 1


@pytest.mark.parametrize("forged", [1e9, -1e9, 5000])
@pytest.mark.parametrize(("hostile", "undefined"), [(4, 1), (5, 2)])
def test_a_metric_that_either_camp_could_own_is_left_out(forged, hostile, undefined, caplog):
    values = [forged] * hostile + [0.80, 0.81, 0.82, 0.83] + [float("nan")] * undefined
    assert average_metrics([{"auc": value} for value in values], None) == {}
    assert notices(caplog, "metric-left-out", 30, naming="'auc'")


def test_a_minority_that_gives_no_value_does_not_remove_a_metric():
    reports = [{"x": value} for value in (0.1, 0.5, 0.6, 0.9)] + [{}] * 3
    assert average_metrics(reports, None) == {"x": 0.55}
