"""Subclasses of our strategies, and subclasses of Flower's under Robust."""

import json
from logging import WARNING

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common import FitIns
from flwr.serverapp.strategy import FedAvg, Result

from fl_geomedian.experiments import LocalGrid
from fl_geomedian.flower import GeoMedian, Robust
from tests.support.apps import client_app, lines, notices, plus_one, record

START = {"0": np.zeros(3, "f4")}


def with_method(name, method):
    """A subclass whose method also gets the one that it overrides."""

    def subclass(kind):
        def override(self, *args, **kwargs):
            return method(getattr(super(own, self), name), *args, **kwargs)

        own = type("Own", (kind,), {name: override})
        return own

    return subclass


@pytest.mark.parametrize("deltas", [False, True])
def test_own_configure_never_leaves_a_stale_model(api, deltas):
    def messages(_, server_round, arrays, config, grid):
        return (Message(RecordDict({"arrays": arrays}), n, "train") for n in grid.get_node_ids())

    def instructions(_, server_round, parameters, client_manager):
        return [(client, FitIns(parameters, {})) for client in client_manager.all().values()]

    own = with_method(api.method("configure_train"), instructions if api.legacy else messages)
    train = (lambda model, node: plus_one(START, node)) if deltas else plus_one
    assert api.run(START, train, subclass=own, deltas=deltas).model["0"] == pytest.approx(3)


@pytest.mark.parametrize("robust", [False, True])
def test_a_model_that_a_subclass_makes_without_the_median_is_told(caplog, robust):
    class Own(GeoMedian):
        def aggregate_train(self, server_round, replies):
            return (GeoMedian if robust else FedAvg).aggregate_train(self, server_round, replies)

    Own(fraction_evaluate=0.0).start(LocalGrid(client_app(plus_one), 3), record(START), 2)
    assert len(notices(caplog, "not-robust", WARNING)) == (0 if robust else 2)


def test_a_model_of_the_subclasss_own_is_the_one_that_counts():
    class Own(GeoMedian):
        def configure_train(self, server_round, arrays, config, grid):
            content = RecordDict({"arrays": record({"0": np.full(3, 7, "f4")})})
            return [Message(content, node, "train") for node in grid.get_node_ids()]

    grid = LocalGrid(client_app(lambda model, node: plus_one(START, node)), 3)
    assert Own(deltas=True).start(grid, record(START), 1).arrays["0"].numpy().tolist() == [8] * 3


def test_a_narrowed_sample_sets_the_quorum(api, caplog):
    own = with_method(api.method("configure_train"), lambda f, *a, **k: list(f(*a, **k))[:2])
    got = api.run(START, nodes=10, subclass=own)
    assert got.model["0"] == pytest.approx(3)
    assert not got.strategy.reports[3].dropped
    assert len(notices(caplog, "few-replies", naming="the median is their mean")) == 1


def test_subgroups_each_get_their_own_median(plain):
    medians = []

    def in_groups(aggregate, server_round, replies, *failures):
        ordered = sorted(
            replies, key=lambda r: r[0].cid if plain.legacy else r.metadata.src_node_id
        )
        medians.extend(
            aggregate(server_round, part, *failures) for part in (ordered[:2], ordered[2:])
        )
        return medians[-2]

    own = with_method(plain.method("aggregate_train"), in_groups)
    got = plain.run(START, lambda m, node: {"0": m["0"] + (1 if node < 3 else 9)}, subclass=own)
    assert got.model["0"] == pytest.approx(3)
    assert [metrics["geomedian-accepted"] for _, metrics in medians] == [2, 3] * 3
    assert (len(got.strategy.reports[3].shares), got.strategy.reports[3].dropped) == (5, {})


def test_hiding_errors_does_not_lower_the_quorum():
    class Own(GeoMedian):
        def aggregate_train(self, server_round, replies):
            return super().aggregate_train(server_round, [r for r in replies if r.has_content()])

    grid = LocalGrid(client_app(lambda model, node: plus_one(model, 1 / (node < 3))), 7)
    assert not Own().start(grid, record(START), 1).arrays["0"].numpy().any()


def test_a_round_that_was_not_configured_goes_on_from_the_last_model(caplog):
    strategy = GeoMedian(deltas=True)
    grid = LocalGrid(client_app(lambda model, node: plus_one(START, node)), 3)
    with pytest.raises(RuntimeError, match=r"super\(\).configure_train"):
        strategy.aggregate_train(1, [])
    replies = grid.send_and_receive(
        strategy.configure_train(1, record(START), ConfigRecord(), grid)
    )
    for server_round in (1, 2, 3):
        assert strategy.aggregate_train(server_round, replies)[0]["0"].numpy()[0] == server_round
    assert len(notices(caplog, "model-not-seen", naming="super().configure_train")) == 1


def test_a_subclass_may_use_any_private_name(plain):
    names = dict.fromkeys(["_run", "_train", "_fit", "_aggregate", "_step", "_model", "_round"])
    got = plain.run(START, subclass=lambda kind: type("Own", (kind,), names))
    assert got.model["0"] == pytest.approx(3)


@pytest.mark.parametrize("base", [FedAvg, GeoMedian])
def test_an_own_start_runs_and_writes_its_files(base, tmp_path, caplog):
    class Saving(base):
        def set_folder(self, folder):
            self.folder = folder

        def start(self, grid, initial_arrays, num_rounds=3, *, label):
            result = Result(arrays=initial_arrays)
            self.summary()
            for number in range(1, num_rounds + 1):
                sent = self.configure_train(number, result.arrays, ConfigRecord(), grid)
                result.arrays, metrics = self.aggregate_train(number, grid.send_and_receive(sent))
                np.save(self.folder / f"{label}{number}.npy", result.arrays["0"].numpy())
                (self.folder / self.results).write_text(json.dumps(dict(metrics)))
            return result

    strategy = Robust(Saving()) if base is FedAvg else Saving()
    strategy.set_folder(tmp_path)
    strategy.results = "results.json"
    grid = LocalGrid(client_app(lambda m, node: {"0": m["0"] + (1e9 if node == 1 else 1)}), 5)
    strategy.start(grid=grid, initial_arrays=record(START), label="round")
    assert [np.load(tmp_path / f"round{k}.npy")[0] for k in (1, 2, 3)] == [1, 2, 3]
    assert json.loads((tmp_path / "results.json").read_text())["geomedian-accepted"] == 5
    assert len(lines(caplog, "mean share")) == 1
    assert "aggregate_train" not in vars(getattr(strategy, "inner", strategy))


def test_attributes_pass_through(robust):
    strategy = robust.build(START, inner="FedAdam", eta=0.5)
    strategy.eta *= 2
    assert strategy.inner.eta == 1
    assert not hasattr(strategy, "nothing")


def accuracies(robust, replies):
    own = [r[1].metrics if robust.legacy else r.content["metrics"] for r in replies]
    return sorted(metrics["accuracy"] for metrics in own)


def test_the_inner_evaluation_sees_the_good_replies_and_gets_the_median(robust):
    seen = []

    def evaluate(aggregate, server_round, replies, *failures):
        seen.append((accuracies(robust, replies), aggregate(server_round, replies, *failures)))
        return seen[-1][1]

    def metrics(node):
        hostile = {1: {"num-examples": -1}, 2: {"accuracy": 1e9, "loss": 1e9, "extra": 1}}
        return {"accuracy": node / 10, "loss": 1.0} | hostile.get(node, {})

    own = with_method("aggregate_evaluate", evaluate)
    got = robust.run(START, nodes=6, metrics=metrics, subclass=own)
    assert [own for own, _ in seen] == [[0.3, 0.4, 0.5, 0.6, 1e9]] * 3
    assert (got.evaluate["accuracy"], got.evaluate.get("(loss)", 1)) == (0.5, 1)
    assert got.evaluate["geomedian-dropped"] == 1


def test_a_client_cannot_break_the_inner_evaluation_but_its_own_errors_come_through(robust):
    seen = []

    def evaluate(aggregate, server_round, replies, *failures):
        seen.append(accuracies(robust, replies))
        if server_round == 2:
            raise StopIteration("good enough")
        return aggregate(server_round, replies, *failures)

    own = with_method("aggregate_evaluate", evaluate)
    with pytest.raises(StopIteration):
        robust.run(START, metrics=lambda node: {"accuracy": 0.5} if node > 1 else {}, subclass=own)
    assert seen == [[0.5] * 5] * 2
