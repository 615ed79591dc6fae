"""Where the result is not what a user would expect, one message gives the cause and the remedy."""

import pickle
from logging import WARNING

import numpy as np
import pytest
from flwr.app import ConfigRecord
from flwr.serverapp import strategy as flowers

from fl_geomedian.experiments import LocalGrid
from fl_geomedian.flower import GeoMedian, Robust
from tests.flower.test_subclasses import with_method
from tests.support.apps import Api, client_app, lines, notices, numbered, plus_one, record

START = numbered([np.zeros(3, "f4"), np.zeros(2, "f4")])


def spread(model, node):
    return {key: values + np.float32(node) for key, values in model.items()}


@pytest.mark.parametrize(("trainers", "told"), [(0, 0), (2, 0), (3, 1)])
@pytest.mark.parametrize("deltas", [False, True])
def test_training_that_trained_keys_throws_away(api, caplog, trainers, told, deltas):
    def train(model, node):
        start = START if deltas else model
        return {"0": start["0"] + 1, "1": start["1"] + (node <= trainers)}

    got = api.run(START, train, trained_keys="0", deltas=deltas)
    assert not got.model["1"].any()
    assert len(notices(caplog, "training-discarded", WARNING, naming="trained '1',")) == told


@pytest.mark.parametrize(("weighting", "told"), [("reported", 1), ("equal", 0), ("capped", 0)])
def test_one_node_with_most_of_the_weight(central, caplog, weighting, told):
    def metrics(node):
        return {"num-examples": 60 if node == 2 else 10}

    central.run(START, spread, metrics=metrics, weighting=weighting)
    assert len(notices(caplog, "one-node-decides", WARNING, naming="60%")) == told


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_privacy_wrapper_that_adds_noise(caplog, noise):
    wrapper = flowers.DifferentialPrivacyServerSideFixedClipping(GeoMedian(), noise, 1.0, 5)
    wrapper.start(LocalGrid(client_app(spread), 5), record(START), 3)
    assert len(notices(caplog, "model-changed", WARNING)) == (noise > 0)


def test_a_loaded_run_under_a_wrapper(tmp_path, caplog):
    Api(False, "GeoMedian").run(START, rounds=2).strategy.save(tmp_path / "run")
    strategy, grid = GeoMedian(), LocalGrid(client_app(plus_one), 5)
    saved = strategy.load(tmp_path / "run")
    wrapper = flowers.DifferentialPrivacyServerSideFixedClipping(strategy, 0.0, 100.0, 5)
    sent = wrapper.configure_train(saved.round + 1, saved.model, ConfigRecord(), grid)
    model, _ = wrapper.aggregate_train(saved.round + 1, grid.send_and_receive(sent))
    assert model["0"].numpy() == pytest.approx(3)
    assert not lines(caplog, "", WARNING)
    strategy.load(tmp_path / "run")
    assert not wrapper.configure_train(1, saved.model, ConfigRecord(), grid)
    assert len(notices(caplog, "passing-over-rounds", WARNING)) == 1


@pytest.mark.parametrize("renamed", [False, True])
def test_a_loaded_filter_that_meets_new_ids(tmp_path, caplog, renamed):
    options = {"spectral_filter": True, "num_malicious_nodes": 1}
    Api(False, "GeoMedian").run(START, spread, **options).strategy.save(tmp_path / "run")
    strategy, grid = GeoMedian(**options), LocalGrid(client_app(spread), 10)
    grid.get_node_ids = lambda: list(range(6, 11) if renamed else range(1, 6))
    strategy.load(tmp_path / "run")
    strategy.start(grid, record(START), 5)
    assert len(notices(caplog, "new-node-ids", WARNING)) == renamed


def test_an_inner_aggregation_is_told_once_that_it_sees_no_real_reply(robust, caplog):
    seen = []

    def aggregate(inherited, server_round, replies, *failures):
        (reply,) = replies
        seen.append((reply[1].metrics if robust.legacy else reply.content["metrics"])["score"])
        return inherited(server_round, replies, *failures)

    own = with_method(robust.method("aggregate_train"), aggregate)
    robust.run(START, subclass=own, metrics=lambda node: {"score": node * node})
    assert seen == [9] * 3
    (line,) = notices(caplog, "no-real-replies", WARNING)
    assert "a subclass of Robust" in line


def test_a_subclass_of_robust_sees_every_reply(caplog):
    class Banning(Robust):
        def aggregate_train(self, server_round, replies):
            allowed = [reply for reply in replies if reply.metadata.src_node_id <= 3]
            return super().aggregate_train(server_round, allowed)

    result = Banning(flowers.FedAvg()).start(LocalGrid(client_app(spread), 7), record(START), 1)
    assert result.arrays["0"].numpy() == pytest.approx(2)
    assert not lines(caplog, "", WARNING)


def test_a_base_whose_aggregation_geomedian_replaces(caplog):
    class Own(GeoMedian, flowers.FedAvgM):
        pass

    Own().start(LocalGrid(client_app(plus_one), 3), record(START), 2)
    assert (
        len(notices(caplog, "method-never-called", WARNING, naming="FedAvgM.aggregate_train")) == 1
    )


@pytest.mark.parametrize(("weighting", "told"), [("equal", 1), ("reported", 0)])
def test_weights_that_a_subclass_sets(caplog, weighting, told):
    class Own(GeoMedian):
        def aggregate_train(self, server_round, replies):
            for reply in replies:
                reply.content["metrics"]["num-examples"] = reply.metadata.src_node_id
            return super().aggregate_train(server_round, replies)

    Own(weighting=weighting).start(LocalGrid(client_app(plus_one), 5), record(START), 2)
    assert len(notices(caplog, "sizes-ignored", WARNING)) == told


def test_a_strategy_pickles_in_mid_run_and_its_inner_keeps_its_class(api):
    copies = []

    def train(model, node):
        copies.append(pickle.loads(pickle.dumps(strategy)))
        return plus_one(model, node)

    strategy = api.build(START, inner="FedAvgM")
    kind = type(getattr(strategy, "inner", strategy))
    assert api.serve(strategy, START, train).model["0"] == pytest.approx(3)
    assert list(copies[-1].reports) == [1, 2]
    for one in (strategy, copies[-1]):
        assert type(getattr(one, "inner", one)) is kind


def test_an_inner_loop_that_takes_flowers_mean(caplog):
    class Own(flowers.FedAvg):
        def start(self, grid, arrays):
            sent = self.configure_train(1, arrays, ConfigRecord(), grid)
            return super().aggregate_train(1, grid.send_and_receive(sent))

    Robust(Own()).start(LocalGrid(client_app(plus_one), 3), record(START))
    assert len(notices(caplog, "not-robust", WARNING, naming="round 1 ")) == 1


def test_methods_that_were_set_on_the_inner_object(caplog):
    inner = flowers.FedAvg()
    start, evaluate = inner.start, inner.aggregate_evaluate
    inner.start = lambda *args: start(*args)
    inner.aggregate_evaluate = lambda *args: evaluate(*args)
    grid = LocalGrid(client_app(lambda model, node: spread(model, node**9)), 3)
    assert Robust(inner).start(grid, record(START), 1).arrays["0"].numpy() == pytest.approx(512)
    assert len(notices(caplog, "start-replaced", WARNING)) == 1
    assert len(notices(caplog, "own-evaluation", WARNING)) == 1


def test_an_inner_strategy_with_slots_a_registry_and_an_identity():
    kinds, rounds = [], {}

    class Registered(flowers.FedAvg):
        def __init_subclass__(cls, *, name):
            kinds.append(name)

    class Own(Registered, name="own"):
        __slots__ = ("calls",)

        def aggregate_train(self, server_round, replies):
            self.calls += 1
            rounds[self].append(server_round)
            return super().aggregate_train(server_round, replies)

    inner = Own()
    inner.calls, rounds[inner] = 0, []
    Robust(inner).start(LocalGrid(client_app(plus_one), 3), record(START), 2)
    assert (kinds, inner.calls, rounds) == (["own"], 2, {inner: [1, 2]})


def test_a_run_that_a_subclass_saves_as_it_aggregates(plain, tmp_path):
    def aggregate(inherited, *args):
        result = inherited(*args)
        strategy.save(tmp_path / "run")
        return result

    strategy = plain.build(START, subclass=with_method(plain.method("aggregate_train"), aggregate))
    plain.serve(strategy, START, rounds=2)
    assert plain.build(START).load(tmp_path / "run").round == 2
