"""The rule in docs/architecture.md works at every entry point, as one new file."""

import re
import sys

import networkx as nx
import numpy as np
import pytest

from fl_geomedian import Aggregator
from fl_geomedian.defences import rules
from fl_geomedian.defences.rule import RULES
from tests.aggregate.test_entry_points import by_command, by_function
from tests.released.programs import at_each_peer
from tests.support.apps import CENTRAL
from tests.support.peers import network
from tests.support.processes import ROOT

START = {"0": np.zeros(40)}
# The last client lies far off in the first round only, so the second leaves it out from memory.
STEPS = 1 + np.random.default_rng(0).normal(size=(3, 5, 40))
STEPS[0, 4] *= -100
EXPECTED = np.cumsum([STEPS[0, :4].mean(0), STEPS[1, :4].mean(0), STEPS[2].mean(0)], axis=0)


@pytest.fixture(autouse=True)
def new_file(tmp_path_factory, monkeypatch):
    section = (ROOT / "docs/architecture.md").read_text().partition("## Add a defence")[2]
    folder = tmp_path_factory.mktemp("rules")
    (folder / "probation.py").write_text(re.search(r"```py\n(.*?)```", section, re.S)[1])
    monkeypatch.setattr(rules, "__path__", [*rules.__path__, str(folder)])
    yield
    RULES.pop("probation", None)
    sys.modules.pop(f"{rules.__name__}.probation", None)


def trained(model, number, client):
    return {"0": model["0"] + STEPS[number, client]}


def test_aggregator_remembers_reports_and_saves(tmp_path):
    model, aggregator = START, Aggregator(defence="probation")
    for number, expected in enumerate(EXPECTED):
        result = aggregator.aggregate(model, [trained(model, number, k) for k in range(5)])
        np.testing.assert_allclose(result.model["0"], expected, atol=1e-9)
        assert result.report.reasons == ({4: "it is on probation"} if number < 2 else {})
        aggregator.save(tmp_path / "run.zip")
        aggregator = Aggregator(defence="probation")
        model = aggregator.load(tmp_path / "run.zip").model


@pytest.mark.parametrize("api", CENTRAL, ids=str)
def test_flower_remembers(api):
    rounds = {node: iter(range(3)) for node in range(1, 6)}

    def train(model, node):
        return trained(model, next(rounds[node]), node - 1)

    run = api.run(START, train, defence="probation")
    np.testing.assert_allclose(run.model["0"], EXPECTED[-1], atol=1e-9)
    assert list(run.strategy.reports[2].suspects) == [api.node(5)]


@pytest.mark.parametrize("entry", [by_command, by_function])
def test_one_round(entry, tmp_path):
    models = [trained(START, 0, client) for client in range(5)]
    result = entry(START, models, tmp_path, defence="probation")
    np.testing.assert_allclose(result["0"], EXPECTED[0], atol=1e-9)


@pytest.mark.slow
def test_relay_remembers(tmp_path):
    def three_rounds(peer, place):
        peer.join(START)
        models = [START]
        for number in range(3):
            models.append(peer.advance(trained(models[-1], number, place)).model)
        return [model["0"] for model in models[1:]]

    configs = network(tmp_path, nx.complete_graph(5))
    for models in at_each_peer(configs, three_rounds, method="relay", defence="probation"):
        np.testing.assert_allclose(models, EXPECTED, atol=1e-9)
