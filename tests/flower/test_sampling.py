"""The sample is sized after the nodes have connected, and a short round is never silent."""

from logging import WARNING

import pytest
from flwr.app import ConfigRecord
from flwr.server import SimpleClientManager

from fl_geomedian.experiments import LocalGrid
from fl_geomedian.flower import GeoMedian
from tests.support.apps import (
    Api,
    _Client,
    client_app,
    no_metrics,
    notices,
    plus_one,
    record,
)
from tests.support.fuzz_schedules import START, LegacyLoop, MessageLoop, Presence

NODES = list(range(1, 11))


@pytest.fixture(autouse=True)
def no_sleep(monkeypatch):
    monkeypatch.setattr("fl_geomedian.flower.run.sampling._POLL_SECONDS", 0)


@pytest.mark.parametrize("looks", [[0], [0, 3, 9], [10, 0, 4]], ids=str)
@pytest.mark.parametrize("fraction", [1.0, 0.5])
def test_the_sample_is_a_fraction_of_the_nodes_that_were_waited_for(api, looks, fraction):
    minimum = {"min_available_clients" if api.legacy else "min_available_nodes": 10}
    strategy = api.build(START, fraction_train=fraction, fraction_evaluate=fraction, **minimum)
    presence = Presence(NODES)
    loop = (LegacyLoop if api.legacy else MessageLoop)(strategy, presence, plus_one, no_metrics)
    presence.reconnect(NODES, looks)
    assert len(loop.sample(1)) == 10 * fraction
    presence.reconnect(NODES, looks)
    assert loop.evaluators(1) == 10 * fraction


def test_a_subclass_that_samples_by_itself_waits_too_but_only_while_it_samples():
    class Own(GeoMedian):
        def configure_train(self, server_round, arrays, config, grid):
            self.grid, self.found = grid, list(grid.get_node_ids())
            return []

    grid, presence = LocalGrid(client_app(plus_one), 10), Presence(NODES)
    grid.get_node_ids = presence.look
    presence.reconnect(NODES, [0, 2])
    strategy = Own(min_available_nodes=10)
    strategy.configure_train(1, record(START), ConfigRecord(), grid)
    presence.reconnect(NODES, [0])
    assert strategy.found == NODES and strategy.grid.get_node_ids() == []


def test_a_legacy_round_with_no_sample_says_why(caplog):
    strategy, manager = (
        Api(True, "GeoMedian").build(START, min_fit_clients=5),
        SimpleClientManager(),
    )
    for node in range(3):
        manager.register(_Client(node, plus_one, no_metrics))
    assert not strategy.configure_fit(1, strategy.initialize_parameters(manager), manager)
    assert notices(caplog, "no-sample", WARNING)


@pytest.mark.parametrize(("replies", "warned"), [(5, True), (6, False)])
def test_a_round_without_most_of_its_nodes_names_the_option(replies, warned, caplog):
    loop = MessageLoop(GeoMedian(), Presence(NODES), plus_one, no_metrics)
    loop.aggregate(1, [loop.train(1, message) for message in loop.sample(1).values()][:replies])
    assert bool(notices(caplog, "most-missing", WARNING, f"{replies} of the 10")) == warned


def test_an_unknown_id_is_quoted(caplog):
    Api(False, "GeoMedian").run(START, rounds=1, node_weights={"17\nforged \x1b[2J": 0})
    (line,) = notices(caplog, "unknown-nodes")
    assert line.isprintable()


def test_names_in_trained_keys_are_looked_up_and_not_matched(monkeypatch):
    model = {f"layers[{k}].weight": START["1"] for k in range(50)}
    monkeypatch.setattr("fl_geomedian.checks.names.fnmatchcase", None)
    trained = Api(False, "GeoMedian").run(model, rounds=1, trained_keys=list(model)[::2]).arrays
    assert [values[0] for values in trained] == [1, 0] * 25


@pytest.mark.parametrize("count", [len, lambda manager: len(manager.all())])
def test_a_legacy_subclass_waits_however_it_counts_its_clients(count):
    class Arriving(SimpleClientManager):
        def all(self):
            self.register(_Client(len(self.clients), plus_one, no_metrics))
            return self.clients

        def __len__(self):
            return len(self.all())

    def subclass(base):
        class Own(base):
            def configure_fit(self, server_round, parameters, client_manager):
                self.found = count(client_manager)
                return []

        return Own

    strategy = Api(True, "GeoMedian").build(START, subclass=subclass, min_available_clients=10)
    strategy.configure_fit(1, strategy.initialize_parameters(None), Arriving())
    assert strategy.found == 10
