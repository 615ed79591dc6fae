"""Whose a reply is, whatever its sender claims."""

import numpy as np
import pytest
from flwr.app import ConfigRecord, Error, Message

from fl_geomedian.experiments import LocalGrid
from tests.support.apps import Api, client_app, plus_one, record

START = {"0": np.zeros(3)}


@pytest.fixture(params=["GeoMedian", "Robust", "PeerGeoMedian"])
def strategy(request):
    return Api(False, request.param).build(START)


def one_round(strategy, train, nodes, change):
    grid = LocalGrid(client_app(train), nodes)
    sent = strategy.configure_train(1, record(START), ConfigRecord(), grid)
    sent = sorted(sent, key=lambda message: message.metadata.dst_node_id)
    arrays, _ = strategy.aggregate_train(1, change(sent, list(grid.send_and_receive(sent))))
    return arrays["0"].numpy(), strategy.reports[1].dropped


def claiming(reply, **metadata):
    vars(reply.metadata).update({f"_{name}": value for name, value in metadata.items()})
    return reply


def test_offline_and_silent_nodes_are_reported_under_their_own_ids(strategy):
    def change(sent, replies):
        offline = Message(Error(3, "Node Unavailable"), reply_to=sent[1])
        return [claiming(offline, src_node_id=1), replies[0], *replies[3:]]

    model, dropped = one_round(strategy, plus_one, 7, change)
    assert dropped == {2: "it reports the error 'Node Unavailable'", 3: "it did not reply"}
    assert model == pytest.approx(1)


@pytest.mark.parametrize(
    "answered", [{}, {"reply_to_message_id": ""}, {"reply_to_message_id": "x"}]
)
def test_a_false_sender_takes_no_honest_vote(strategy, answered):
    def change(sent, replies):
        return [
            claiming(r, src_node_id=5 + k, **answered) for k, r in enumerate(replies[:4])
        ] + replies[4:]

    model, dropped = one_round(
        strategy, lambda m, k: {"0": m["0"] + (1e9 if k < 5 else 1)}, 11, change
    )
    assert model == pytest.approx(1)
    assert not dropped.keys() & range(5, 12)


def test_a_stray_message_blames_no_node_that_was_not_asked(strategy):
    def change(sent, replies):
        stray = Message(Error(0, "blame me"), reply_to=sent[0])
        return [*replies, claiming(stray, src_node_id=9, reply_to_message_id="")]

    assert list(one_round(strategy, plus_one, 5, change)[1]) == ["unknown"]
