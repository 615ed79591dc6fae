"""A Grid that cannot be guarded works as Flower made it, with one warning."""

import subprocess
import sys
from importlib import import_module
from logging import WARNING
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message
from flwr.serverapp.strategy import FedAvg
from flwr.superlink.grid import http_grid
from flwr.superlink.grid.inmemory_grid import InMemoryGrid

from fl_geomedian.experiments.grids import GridWrapper, LocalGrid
from fl_geomedian.flower import GeoMedian, Robust
from fl_geomedian.flower.messages.pulling import guarded
from tests.support.apps import client_app, notices, plus_one
from tests.support.fuzz_uploads import content
from tests.support.superlink import SuperLink, Upload

STRATEGIES = {
    "GeoMedian": lambda: GeoMedian(fraction_evaluate=0.0),
    "Robust": lambda: Robust(FedAvg(fraction_evaluate=0.0)),
    "late replies": lambda: GeoMedian(fraction_evaluate=0.0, max_staleness=2),
}


def warnings_of_two_rounds(link, grid, caplog, strategy="GeoMedian"):
    def reply():
        for node in link.nodes:
            for message in link.inbox(node):
                trained = message.content["arrays"]["0"].numpy() + 1
                link.send(node, Upload(Message(content(trained), reply_to=message)))

    with link.running(reply):
        result = STRATEGIES[strategy]().start(grid, ArrayRecord([np.zeros(3)]), 2, timeout=30)
    assert result.arrays["0"].numpy() == pytest.approx(2)
    return notices(caplog, "uploads-unguarded", WARNING)


def test_the_installed_flower_is_guarded_without_a_warning(caplog):
    link = SuperLink(3)
    assert guarded(link.grid) is not link.grid
    assert not warnings_of_two_rounds(link, link.grid, caplog)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_renamed_grid_gives_one_warning(strategy, caplog):
    link = SuperLink(3)
    http_grid.HttpGrid.__name__ = "RuntimeGrid"
    try:
        [warning] = warnings_of_two_rounds(link, link.grid, caplog, strategy)
    finally:
        http_grid.HttpGrid.__name__ = "HttpGrid"
    assert "RuntimeGrid" in warning


def test_a_wrapper_around_a_deployed_grid_gives_one_warning(caplog):
    link = SuperLink(3)
    [warning] = warnings_of_two_rounds(link, GridWrapper(link.grid), caplog)
    assert "GridWrapper" in warning


@pytest.mark.parametrize(
    "name",
    [
        "get_object_tree",
        "get_object_head_values_from_object_content",
        "inflate_object_from_contents",
        "PullAppMessagesRequest",
        "PullAppMessagesResponse",
        "PullObjectRequest",
        "PullObjectResponse",
        "ConfirmMessageReceivedRequest",
        "metadata_from_proto",
    ],
)
def test_a_moved_name_gives_one_warning(name, monkeypatch, caplog):
    def without_the_name(module):  # Flower's own code still finds it.
        names = vars(import_module(module))
        return SimpleNamespace(**{key: value for key, value in names.items() if key != name})

    monkeypatch.setattr("fl_geomedian.flower.messages.internals.import_module", without_the_name)
    link = SuperLink(3)
    [warning] = warnings_of_two_rounds(link, link.grid, caplog)
    assert name in warning


@pytest.mark.parametrize("change", ["request field", "client method", "client attribute"])
def test_a_changed_request_is_noticed_before_the_first_poll(change, monkeypatch, caplog):
    link = SuperLink(3)
    if change == "request field":
        monkeypatch.setattr(http_grid, "PullAppMessagesRequest", http_grid.GetNodesRequest)
    elif change == "client method":
        del link.client.PullObject
    else:
        monkeypatch.delattr(http_grid.HttpGrid, "_runtime_client")
    assert guarded(link.grid) is link.grid
    assert (
        len(
            notices(
                caplog,
                "uploads-unguarded",
                WARNING,
                naming="a private name of Flower's has changed",
            )
        )
        == 1
    )


@pytest.mark.slow
def test_the_package_imports_without_flowers_private_modules():
    code = """
import sys, flwr.serverapp.strategy, flwr.server.strategy
for name in list(sys.modules):
    if name.startswith(("flwr.proto", "flwr.superlink", "flwr.supercore", "flwr.common.serde")):
        sys.modules[name] = None
import fl_geomedian.flower, fl_geomedian.flower.legacy
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_simulated_grids_give_no_warning(caplog):
    for grid in LocalGrid(client_app(plus_one), 3), object.__new__(InMemoryGrid):
        wrapper = GridWrapper(GridWrapper(grid))
        wrapper.itself = wrapper
        assert guarded(grid) is grid and guarded(wrapper) is wrapper
    assert not notices(caplog, "uploads-unguarded")
