"""Hostile uploads on Flower's real HttpGrid, handlers and state."""

from unittest.mock import Mock

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message
from flwr.superlink.grid.http_grid import HttpGrid

from fl_geomedian.experiments import LocalGrid
from fl_geomedian.flower import GeoMedian
from fl_geomedian.flower.messages.pulling import guarded
from tests.support.apps import client_app, plus_one
from tests.support.fuzz_uploads import ATTACKS, check_run, content
from tests.support.superlink import SINCE_1_43, SuperLink, Upload

ONES = np.ones(3)


def one_round(link, act, kind=GeoMedian):
    """`act(node, message)` may reply in place of the node, and then returns True."""

    def between_polls():
        for node in link.nodes:
            for message in link.inbox(node):
                if not act(node, message):
                    link.send(node, Upload(Message(content(ONES), reply_to=message)))

    strategy = kind(fraction_evaluate=0.0)
    with link.running(between_polls):
        result = strategy.start(link.grid, ArrayRecord([0 * ONES]), 1, timeout=30)
    assert result.arrays["0"].numpy() == pytest.approx(1)
    return strategy.reports[1].dropped


def honest(node, message):
    return False


@pytest.mark.parametrize("attack", ATTACKS)
def test_no_kind_of_upload_harms_an_honest_node(attack):
    check_run(5, [attack])


@pytest.mark.parametrize("seed", range(10))
def test_generated_traffic_harms_no_honest_node(seed):
    check_run(seed)


def test_a_poll_is_one_request_and_leaves_no_reply_in_the_store():
    link = SuperLink(20)
    link.client.PullMessages = Mock(wraps=link.client.PullMessages)
    assert not one_round(link, honest)
    requests = [call.args[0] for call in link.client.PullMessages.call_args_list]
    asked = [len(r.reply_to_message_ids.vals if SINCE_1_43 else r.message_ids) for r in requests]
    assert [count for count in asked if count] == [20, 20]
    assert content(ONES).object_id not in link.state.object_store


def test_a_reply_that_is_no_message_is_dropped_with_the_reason():
    link = SuperLink(5)

    def act(node, message):
        upload = Upload(Message(content(9 * ONES), reply_to=message))
        upload.header.metadata.message_id = upload.tree.children[0].object_id
        return node == link.nodes[0] and link.send(node, upload)

    [(node, reason)] = one_round(link, act).items()
    assert node == link.nodes[0] and "cannot be decoded" in reason


@pytest.mark.parametrize("request_name", ["PullMessages", "PullObject", "ConfirmMessageReceived"])
def test_a_lost_connection_is_no_fault_of_a_node(request_name):
    link = SuperLink(3)
    setattr(link.client, request_name, Mock(side_effect=ConnectionError))
    with pytest.raises(ConnectionError):
        one_round(link, honest)


def test_own_start_keeps_the_state_and_overrides_of_its_grid():
    class Counting(HttpGrid):
        replies = 0

        def pull_messages(self, message_ids):
            replies = super().pull_messages(message_ids)
            self.replies += len(replies)
            return replies

    class Own(GeoMedian):
        def start(self, grid, *args, **kwargs):
            assert isinstance(grid, Counting) and grid.label == "mine"
            return super().start(grid, *args, **kwargs)

    def act(node, message):
        link.send_stray(node, Upload(Message(content(9 * ONES), 1, "train")))

    link = SuperLink(3, Counting)
    link.grid.label = "mine"
    before = set(vars(link.grid))
    assert not one_round(link, act, Own)
    assert type(link.grid) is Counting and link.grid.replies == 3
    assert set(vars(link.grid)) == before | {"replies"}


def test_other_grids_are_left_alone_and_a_guard_can_be_guarded():
    local, link = LocalGrid(client_app(plus_one), 3), SuperLink(3)
    assert guarded(local) is local
    link.grid = guarded(guarded(link.grid))
    assert not one_round(link, honest)


def test_flower_lets_a_node_delete_an_object_that_it_foresaw():
    """The limit in the threat model: the honest reply is lost, and nothing takes its place."""
    link = SuperLink(5)
    hostile, victim = link.nodes[:2]
    foreseen = content(ONES + 1e-9)

    def act(node, message):
        if node == victim:
            stray = Upload(Message(content(9 * ONES), 1, "train"))
            stray.tree.children.add(object_id=foreseen.object_id)
            link.send_stray(hostile, stray)
            link.send(victim, Upload(Message(foreseen, reply_to=message)))
            link.confirm(hostile, foreseen["arrays"].object_id)
        return node == victim

    # From 1.43 on, Flower deletes only stored messages when a node confirms, and no other object.
    assert list(one_round(link, act)) == ([] if SINCE_1_43 else [victim])


def test_flower_lets_a_node_spoil_what_it_foresees_the_server_sending():
    """The other limit there: the SuperLink keeps the first tree that is declared for an object."""
    link = SuperLink(3)
    with link.running():
        stray = Upload(Message(content(9 * ONES), 1, "train"))
        stray.tree.children.add(object_id=ArrayRecord([0 * ONES]).object_id)
        link.send_stray(link.nodes[0], stray)
        link.grid.push_messages([Message(content(0 * ONES), link.nodes[1], "train")])
        with pytest.raises(KeyError):
            link.inbox(link.nodes[1])
