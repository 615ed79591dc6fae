import numpy as np
import pytest
from flwr.app import Array

from fl_geomedian import geometric_median
from fl_geomedian.flower import GeoMedian, PeerGeoMedian
from fl_geomedian.flower.messages.records import to_record
from tests.support.apps import codes
from tests.support.replies import FAULTS, grid_with, initial, step, vector

EVERYONE = range(1, 8)


def shifted():
    return to_record({key: np.asarray(array.numpy() + 50) for key, array in initial().items()})


@pytest.mark.parametrize("deltas", [False, True])
def test_clipping_acts_on_updates_whether_models_or_deltas_are_sent(deltas):
    def send(content):
        if deltas:
            for key, array in content["arrays"].items():
                content["arrays"][key] = Array(np.asarray(array.numpy() - 50))

    strategy = GeoMedian(num_malicious_nodes=2, pre_aggregators="arc", deltas=deltas)
    arrays = strategy.start(grid_with(send, EVERYONE), shifted(), 1).arrays
    updates = [step(node) for node in EVERYONE]
    expected = geometric_median(updates, num_malicious_nodes=2, pre_aggregators="arc").median
    assert vector(arrays) - 50 == pytest.approx(expected, abs=2e-5)
    assert arrays["count"].numpy() == 51


@pytest.mark.parametrize("make", [GeoMedian, PeerGeoMedian])
def test_clients_may_send_only_the_declared_part(make):
    def only_b(content):
        del content["arrays"]["w"], content["arrays"]["count"]

    arrays = make(trained_keys="b").start(grid_with(only_b, [1, 2, 3]), shifted(), 1).arrays
    assert list(arrays) == list(initial())
    assert (arrays["w"], arrays["count"]) == (shifted()["w"], shifted()["count"])
    expected = geometric_median([step(node)[12:] for node in EVERYONE]).median
    assert arrays["b"].numpy() - 50 == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("make", [GeoMedian, PeerGeoMedian])
def test_excluded_keys_get_their_coordinate_median(make):
    arrays = make(exclude=["b"]).start(grid_with(), initial(), 1).arrays
    assert arrays["b"].numpy() == pytest.approx(np.median([step(k)[12:] for k in EVERYONE], axis=0))


def test_the_defence_adapts_when_fewer_nodes_reply():
    grid = grid_with(FAULTS["error"], hostile=[1, 2, 3, 4])
    arrays = GeoMedian(num_malicious_nodes=3).start(grid, initial(), 1).arrays
    expected = geometric_median([step(node) for node in (5, 6, 7)], num_malicious_nodes=1).median
    assert vector(arrays) == pytest.approx(expected, abs=1e-6)


def test_slips_are_caught_before_any_training():
    with pytest.raises(ValueError, match=r"trained_keys: 'lora.*' matches no key"):
        GeoMedian(trained_keys="lora*").start(grid_with(), initial(), 1)
    with pytest.raises(ValueError, match="Use GeoMedian"):
        PeerGeoMedian(num_malicious_nodes=1)
    with pytest.raises(ValueError, match="'mask' of the server's model holds NaN"):
        GeoMedian().start(grid_with(), to_record({"mask": np.array([np.nan])}), 1)


@pytest.mark.parametrize(
    ("nodes", "hostile", "warned"), [(2, 0, True), (3, 0, False), (5, 3, True)]
)
def test_too_few_replies_to_outvote_the_hostile_are_warned_of(nodes, hostile, warned, caplog):
    GeoMedian(num_malicious_nodes=hostile).start(grid_with(nodes=nodes), initial(), 1)
    assert ("few-replies" in codes(caplog)) == warned
