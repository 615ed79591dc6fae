from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord
from flwr.common import parameters_to_ndarrays
from flwr.server import SimpleClientManager
from flwr.server import strategy as old

from fl_geomedian import geometric_median
from fl_geomedian.flower.legacy import GeoMedian, PeerGeoMedian, Robust
from tests.support import replies
from tests.support.apps import codes
from tests.support.legacy import parameters, serve
from tests.support.problems import within_bound
from tests.support.replies import initial, step

STRATEGIES = [GeoMedian, PeerGeoMedian, lambda **options: Robust(old.FedAvg(**options))]
FIRST = {"initial_parameters": parameters(initial())}


def clients(spoil=None, hostile=(1,)):
    def train(node, tensors, server_round):
        arrays = {
            key: Array(a.dtype, a.shape, a.stype, data)
            for (key, a), data in zip(initial().items(), tensors, strict=True)
        }
        address = SimpleNamespace(dst_node_id=node, message_type="train")
        content = replies.honest(
            SimpleNamespace(metadata=address, content={"arrays": ArrayRecord(arrays)})
        )
        if spoil and node in hostile:
            spoil(content)
        return content

    return train


def flat(result):
    w, b, _ = parameters_to_ndarrays(result)
    return np.append(w, b)


@pytest.mark.slow
@pytest.mark.parametrize("make", STRATEGIES)
@pytest.mark.parametrize("fault", replies.FAULTS)
def test_no_bad_reply_stops_a_run_or_moves_the_model_past_the_bound(make, fault):
    result, history = serve(
        make(**FIRST), clients(replies.FAULTS[fault]), 7, 2, {1: np.nan, 2: 1e99}
    )
    assert within_bound(flat(result), [2 * step(node) for node in range(2, 8)], 1 / 7)
    assert [a.dtype for a in parameters_to_ndarrays(result)] == ["f4", "f4", "i8"]
    assert 1.02 <= history.metrics_distributed_fit["loss"][-1][1] <= 1.07
    assert history.losses_distributed[-1] == (2, 5.5)


@pytest.mark.parametrize("name", ["FedAvgM", "FedProx", "FedAdam", "FedYogi", "FedAdagrad"])
def test_robust_gives_the_inner_strategy_the_median(name):
    extra = {"FedAvgM": {"server_momentum": 0.9}, "FedProx": {"proximal_mu": 0.1}}.get(name, {})

    def make(**options):
        return getattr(old, name)(**FIRST, **extra, **options)

    def all_alike(node, tensors, server_round):
        return clients()(3, tensors, server_round)

    def one_hostile(node, tensors, server_round):
        return clients(replies.FAULTS["largest values"], [3] * (node == 1))(
            3, tensors, server_round
        )

    ours, history = serve(
        Robust(make(fit_metrics_aggregation_fn=lambda pairs: {"n": len(pairs)})), one_hostile, 5, 3
    )
    assert flat(ours) == pytest.approx(flat(serve(make(), all_alike, 5, 3)[0]), abs=1e-5)
    assert parameters_to_ndarrays(ours)[2] == 3
    assert history.metrics_distributed_fit["n"][-1] == (3, 5)


def test_part_of_the_model_by_position():
    def only_b(content):
        del content["arrays"]["w"], content["arrays"]["count"]

    result, _ = serve(GeoMedian(trained_keys=[1], **FIRST), clients(only_b, range(1, 6)), 5, 1)
    expected = geometric_median([step(node)[12:] for node in range(1, 6)]).median
    assert flat(result) == pytest.approx([0] * 12 + list(expected), abs=1e-6)


def test_failures_keep_the_model_if_they_are_not_accepted():
    failing = clients(replies.FAULTS["no metrics"])
    assert not flat(serve(GeoMedian(accept_failures=False, **FIRST), failing, 5, 1)[0]).any()


@pytest.mark.parametrize("make", STRATEGIES)
def test_a_missing_first_model_is_warned_of(make, caplog):
    with pytest.warns(UserWarning, match=r"\[no-initial-parameters\]"):
        assert make().initialize_parameters(SimpleClientManager()) is None
    assert "no-initial-parameters" in codes(caplog)
