"""Replies that come a round or more late."""

import random
from collections import defaultdict
from logging import WARNING

import numpy as np
import pytest
from flwr.app import ConfigRecord
from flwr.common import parameters_to_ndarrays
from flwr.server import SimpleClientManager

from fl_geomedian.experiments import LocalGrid
from fl_geomedian.flower import GeoMedian
from tests.support.apps import (
    Api,
    _Client,
    client_app,
    codes,
    no_metrics,
    notices,
    plus_one,
    record,
)

START = {"0": np.zeros(4), "1": np.array(0), "running_var": np.ones(2)}
MESSAGE_API = pytest.mark.parametrize("kind", ["GeoMedian", "Robust"])


def own_loop(strategy, delays, train=plus_one, rounds=6, twice=False):
    """Each node's reply comes after its delay. Returns the model after each round."""
    grid, model, due, models = (
        LocalGrid(client_app(train), len(delays)),
        record(START),
        defaultdict(list),
        [],
    )
    for number in range(1, rounds + 1):
        sent = strategy.configure_train(number, model, ConfigRecord(), grid)
        for reply in grid.send_and_receive(sent):
            due[number + delays[reply.metadata.src_node_id - 1]].append(reply)
        model = strategy.aggregate_train(number, due[number] + due[number - 1] * twice)[0]
        models.append({key: array.numpy() for key, array in model.items()})
    return models


@MESSAGE_API
@pytest.mark.parametrize("deltas", [False, True])
def test_a_late_reply_is_a_step_from_the_model_that_it_was_sent(kind, deltas):
    strategy = Api(False, kind).build(START, max_staleness=2, deltas=deltas)
    train = (lambda model, node: plus_one(START, node)) if deltas else plus_one
    models = own_loop(strategy, [0, 0, 0, 1, 2, 2], train)
    assert [model["0"][0] for model in models] == pytest.approx(range(1, 7))
    assert strategy.reports[6].late == {4: 1, 5: 2, 6: 2}
    assert max(strategy.reports[6].distances.values()) < 1e-9


def test_an_older_reply_has_a_smaller_share():
    strategy = GeoMedian(max_staleness=3)
    own_loop(strategy, [0, 0, 0, 3], lambda model, k: model | {"0": model["0"] + np.eye(4)[k - 1]})
    shares = strategy.reports[6].shares
    assert shares[4] == pytest.approx(shares[1] / 2, rel=1e-3)


@pytest.mark.parametrize("most", [0, 1])
def test_a_reply_that_is_too_late_names_the_option(most, caplog):
    own_loop(strategy := GeoMedian(max_staleness=most), [0, 0, 0, 2])
    assert (
        notices(caplog, "reply-dropped", WARNING, naming="max_staleness")
        and 4 not in strategy.reports[6].shares
    )


def test_no_reply_counts_twice_and_memory_is_bounded():
    own_loop(strategy := GeoMedian(max_staleness=3), [0, 0, 0, 1, 99], rounds=12, twice=True)
    assert strategy.reports[12].late == {4: 1} and len(strategy.reports[12].shares) == 4
    assert len(strategy._geomedian.dispatch.backlog._rounds) == 4


@pytest.mark.parametrize("options", [{}, {"spectral_filter": True}, {"num_malicious_nodes": 3}])
@pytest.mark.parametrize("delays", [[2, 2, 2, 2], [0, 3, 3, 3], [0, 1, 2, 3]], ids=str)
def test_the_fastest_minority_cannot_take_the_model(delays, options):
    def train(model, node):
        noise = np.random.default_rng([node, int(abs(model["0"][0]) * 1e3)]).normal(0, 0.05, 4)
        if node <= 3:
            return {"0": model["0"] - 1e9, "1": np.array(-99), "running_var": -np.ones(2)}
        return model | {"0": model["0"] + 1 + noise}

    models = own_loop(GeoMedian(max_staleness=3, **options), [0, 0, 0, *delays], train, rounds=12)
    steps = np.diff([np.zeros(4), *(model["0"] for model in models)], axis=0)
    assert abs(steps).max() < 1.5 and steps[4:].min() > 0.4
    assert all(model["running_var"].tolist() == [1, 1] and model["1"] == 0 for model in models)


@pytest.mark.parametrize("options", [{}, {"spectral_filter": True}, {"num_malicious_nodes": 2}])
def test_attackers_gain_nothing_from_the_rounds_that_slow_nodes_sit_out(options):
    def train(model, node):
        noise = np.random.default_rng(node).normal(0, 0.01, 4)
        return model | {"0": model["0"] - 1e6 if node <= 2 else (model["0"] + 1) / 2 + noise}

    strategy, grid = GeoMedian(max_staleness=3, **options), LocalGrid(client_app(train), 7)
    model, slow = record(START), []
    for number in range(1, 31):
        sent = strategy.configure_train(number, model, ConfigRecord(), grid)
        replies = grid.send_and_receive(m for m in sent if m.metadata.dst_node_id <= 4)
        if number % 3 == 1:
            slow = grid.send_and_receive(m for m in sent if m.metadata.dst_node_id > 4)
        model = strategy.aggregate_train(number, [*replies, *(slow if number % 3 == 0 else [])])[0]
    assert model["0"].numpy() == pytest.approx(1, abs=0.05)


class Slow(LocalGrid):
    """Node 5 takes two and a half timeouts for each message, one after the other.

    It has a clock of its own, so that a busy machine makes no one later.
    """

    now, free, asked, due = 0, 0, 0, None

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def push_messages(self, messages):
        messages, self.due = list(messages), self.due or {}
        names = super().push_messages(messages)
        for name, message in zip(names, messages, strict=True):
            if message.metadata.dst_node_id == 5:
                self.due[name] = self.free = max(self.free, self.now) + 0.5
                self.asked += 1
        return names

    def pull_messages(self, names):
        return super().pull_messages(k for k in names if self.due.get(k, 0) <= self.now)

    def send_and_receive(self, messages, *, timeout=None):
        names = self.push_messages(messages)
        self.sleep(timeout if self.due.keys() & set(names) else 0)
        return self.pull_messages(names)


@MESSAGE_API
def test_start_collects_late_replies_and_lets_no_queue_build(kind, monkeypatch):
    grid = Slow(client_app(plus_one), 5)
    monkeypatch.setattr("fl_geomedian.flower.messages.stragglers.time", grid)
    strategy = Api(False, kind).build(START, max_staleness=4, fraction_evaluate=0.0)
    result = strategy.start(grid, record(START), 7, timeout=0.2)
    late = [report.late[5] for report in strategy.reports.values() if report.late]
    assert len(late) >= 2 and max(late) <= 2 and grid.asked <= len(late) + 1
    assert result.arrays["0"].numpy() == pytest.approx(7)


def test_without_the_option_start_names_it_once(caplog):
    GeoMedian(fraction_evaluate=0.0).start(
        Slow(client_app(plus_one), 5), record(START), 2, timeout=0
    )
    assert len(notices(caplog, "nodes-silent", WARNING)) == 1


@MESSAGE_API
def test_a_legacy_client_says_which_round_it_answers(kind):
    strategy, manager = Api(True, kind).build(START, max_staleness=2), SimpleClientManager()
    for node in range(1, 6):
        manager.register(_Client(node, plus_one, no_metrics))
    model, due = strategy.initialize_parameters(manager), defaultdict(list)
    for number in range(1, 6):
        for client, instruction in strategy.configure_fit(number, model, manager):
            (result := client.fit(instruction, None, 0)).metrics["server-round"] = number
            due[number + 2 * (int(client.cid) > 3)].append((client, result))
        model = strategy.aggregate_fit(number, due[number], [])[0]
    assert strategy.reports[5].late == {"4": 2, "5": 2}
    assert max(strategy.reports[5].distances.values()) < 1e-9
    assert parameters_to_ndarrays(model)[0] == pytest.approx(5)


def test_nodes_that_are_down_hold_training_up_only_while_they_can_still_reply(caplog):
    def train(model, node):
        return model | {"0": model["0"] + (-1 if node <= 5 else 1)}

    delays = [0] * 15 + [99] * 6
    models = own_loop(GeoMedian(max_staleness=2), delays, train, rounds=6)
    assert [model["0"][0] for model in models] == pytest.approx([0, 0, 0, 1, 2, 3])
    cuts = notices(caplog, "step-cut", WARNING)
    assert all("awaited nodes 16, 17, 18, 19, 20, 21" in line for line in cuts)
    assert len(cuts) == 3 and all("min_good_replies" in line for line in cuts)
    assert len(notices(caplog, "nodes-down", WARNING)) == 1
    assert not notices(caplog, "stands-still")


def test_attackers_who_alone_reply_never_move_the_model(caplog):
    models = own_loop(GeoMedian(max_staleness=1), [0, 0, 0, 99, 99, 99, 99])
    assert not models[-1]["0"].any()
    assert len(notices(caplog, "no-model", WARNING, naming="43%")) == 6


def test_an_awaited_node_keeps_the_weight_that_it_reported():
    def train(model, node):
        return model | {"0": model["0"] + (1 if node == 4 else -1e6)}

    strategy, model = GeoMedian(max_staleness=2, weighting="reported"), record(START)
    grid = LocalGrid(client_app(train, lambda k: {"num-examples": 900 if k == 4 else 10}), 4)
    for number in (1, 2):
        sent = strategy.configure_train(number, model, ConfigRecord(), grid)
        prompt = [
            r for r in grid.send_and_receive(sent) if number == 1 or r.metadata.src_node_id < 4
        ]
        model = strategy.aggregate_train(number, prompt)[0]
        assert model["0"].numpy() == pytest.approx(1)


@pytest.mark.parametrize("deltas", [False, True])
def test_late_parameters_and_counters_are_steps_and_late_statistics_are_values(deltas):
    def train(model, node):
        trained = plus_one(model, node) | {"running_var": 0.1 * model["running_var"]}
        return {key: trained[key] - deltas * model[key] for key in model}

    strategy = GeoMedian(max_staleness=2, exclude="0", min_good_replies=1, deltas=deltas)
    models = own_loop(strategy, [0, 2, 2, 2], train)
    assert [model["0"][0] for model in models] == pytest.approx(range(1, 7))
    assert [model["1"] for model in models] == list(range(1, 7))
    assert all(model["running_var"].min() > 0 for model in models)


@pytest.mark.slow
def test_late_replies_work_with_more_nodes_than_the_defences_take():
    models = own_loop(strategy := GeoMedian(max_staleness=2), [0] * 5001 + [1], rounds=2)
    assert models[-1]["0"] == pytest.approx(2) and strategy.reports[2].late == {5002: 1}


def prompt_round(strategy, grid, number, model, prompt):
    """One round in which only some nodes ever reply."""
    sent = strategy.configure_train(number, model, ConfigRecord(), grid)
    replies = [r for r in grid.send_and_receive(sent) if prompt(r.metadata.src_node_id)]
    return strategy.aggregate_train(number, replies)[0]


@pytest.mark.parametrize(("liars", "down"), [(4, 6), (1, 8)])
def test_nodes_that_are_down_do_not_inherit_a_false_size(liars, down):
    def train(model, node):
        return model | {"0": model["0"] + (1e6 if node <= liars else 1)}

    app = client_app(train, lambda node: {"num-examples": 10**9 if node <= liars else 10})
    strategy, grid = GeoMedian(max_staleness=2, weighting="capped"), LocalGrid(app, 21)
    model = record(START)
    for number in range(1, 9):
        model = prompt_round(strategy, grid, number, model, lambda node: node <= 21 - down)
    assert 5 <= model["0"].numpy()[0] <= 8.01


def test_a_saved_run_keeps_the_sizes_of_the_nodes(tmp_path):
    def train(model, node):
        return model | {"0": model["0"] + (1 if node == 4 else -1e6)}

    grid = LocalGrid(client_app(train, lambda k: {"num-examples": 900 if k == 4 else 10}), 4)
    first, second = (GeoMedian(max_staleness=2, weighting="reported") for _ in range(2))
    prompt_round(first, grid, 1, record(START), lambda node: True)
    first.save(tmp_path / "run.zip")
    model = prompt_round(second, grid, 2, second.load(tmp_path / "run.zip").model, lambda k: k < 4)
    assert model["0"].numpy() == pytest.approx(1)


def test_under_sampling_the_silent_nodes_of_earlier_samples_do_not_add_up():
    random.seed(0)
    strategy = GeoMedian(max_staleness=5, fraction_train=0.1)
    grid, model = LocalGrid(client_app(plus_one), 100), record(START)
    for number in range(1, 21):
        model = prompt_round(strategy, grid, number, model, lambda node: node > 20)
    assert model["0"].numpy()[0] >= 18


def test_with_unequal_weights_the_remedy_is_not_to_count_heads(caplog):
    own_loop(GeoMedian(max_staleness=2, node_weights={5: 9}), [0, 0, 0, 0, 1], rounds=1)
    (line,) = notices(caplog, "no-model")
    assert "2f + 1" not in line and "half of the weight of any such replies" in line


def test_an_evaluation_without_the_busy_nodes_says_so(monkeypatch, caplog):
    grid = Slow(client_app(plus_one), 5)
    monkeypatch.setattr("fl_geomedian.flower.messages.stragglers.time", grid)
    GeoMedian(max_staleness=4).start(grid, record(START), 2, timeout=0.2)
    assert codes(caplog).count("evaluators-busy") == 1
