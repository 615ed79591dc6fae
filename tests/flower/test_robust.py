import numpy as np
import pytest
from flwr.server import strategy as old
from flwr.serverapp import strategy as new

from fl_geomedian import geometric_median
from fl_geomedian.flower import GeoMedian, Robust
from fl_geomedian.flower.messages.records import to_record
from tests.support.replies import FAULTS, grid_with, initial, step, vector

INNER = {
    "FedAvg": {},
    "FedAvgM": {"server_momentum": 0.9, "server_learning_rate": 0.5},
    "FedProx": {"proximal_mu": 0.1},
    "FedAdam": {},
    "FedYogi": {},
    "FedAdagrad": {},
}


@pytest.mark.parametrize("name", INNER)
def test_the_inner_strategy_acts_as_if_every_client_had_sent_the_median(name):
    updates = [step(node) for node in range(2, 8)]
    median = geometric_median(updates).median

    def send_median(content):
        sent = vector(content["arrays"])
        node = round(100 * (content["metrics"]["loss"] - 1))
        moved = (sent - step(node) + median).astype("f4")
        content["arrays"].update(to_record({"w": moved[:12].reshape(3, 4), "b": moved[12:]}))

    def make():
        return getattr(new, name)(**INNER[name])

    ours = Robust(make()).start(grid_with(FAULTS["corrupt"]), initial(), 3).arrays
    unscalar = to_record({key: np.atleast_1d(a.numpy()) for key, a in initial().items()})
    plain = make().start(grid_with(send_median, range(1, 8)), unscalar, 3).arrays
    assert vector(ours) == pytest.approx(vector(plain), abs=1e-5)
    assert [(k, a.dtype) for k, a in ours.items()] == [(k, a.dtype) for k, a in initial().items()]
    assert ours["count"].numpy().tolist() == 3


def test_bypassed_keys_take_the_median_as_it_is():
    ours = Robust(new.FedAdam(), bypass="b").start(grid_with(), initial(), 1).arrays
    median = GeoMedian().start(grid_with(), initial(), 1).arrays
    assert ours["b"] == median["b"]
    assert ours["w"] != median["w"]


@pytest.mark.parametrize(
    ("inner", "words"),
    [
        (new.QFedAvg(client_learning_rate=0.1), "QFedAvg needs every client's reply"),
        (new.Bulyan(), "Bulyan needs"),
        (new.Krum(), "Krum needs"),
        (GeoMedian(), "GeoMedian needs"),
        (new.FedAdam, "not its class"),
        (old.FedAvg(), "legacy.Robust"),
        (new.DifferentialPrivacyServerSideFixedClipping(new.FedAvg(), 1, 1, 2), "not Differential"),
    ],
)
def test_an_unfit_inner_strategy_fails_at_construction(inner, words):
    with pytest.raises(TypeError, match=words):
        Robust(inner)
