"""`start` on Flower's real Grid: late replies whose node leaves, and stopping early."""

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message

from tests.support.apps import Api, lines
from tests.support.fuzz_uploads import content
from tests.support.superlink import SINCE_1_43, SuperLink, Upload

START = {"0": np.zeros(3)}


def answer(link, message):
    trained = message.content["arrays"]["0"].numpy() + 1
    link.send(message.metadata.dst_node_id, Upload(Message(content(trained), reply_to=message)))


@pytest.mark.parametrize("kind", ["GeoMedian", "Robust"])
@pytest.mark.parametrize("evaluates", [False, True], ids=["in training", "in evaluation"])
def test_a_finished_late_reply_counts_though_its_node_then_leaves(kind, evaluates):
    """Round 1 times out after 20 polls. The others then take 10 polls for the next stage."""
    link, polls, due = SuperLink(5), 0, {}
    slow = link.nodes[0]

    def between_polls():
        nonlocal polls
        polls += 1
        for node in link.nodes:
            for message in link.inbox(node):
                due[node] = message, polls + (22 if node == slow else 10)
            if node in due and due[node][1] == polls:
                answer(link, due.pop(node)[0])
        if polls == 26:
            assert slow not in due
            link.state.deactivate_node(slow)

    strategy = Api(False, kind).build(START, max_staleness=3, fraction_evaluate=float(evaluates))
    with link.running(between_polls):
        result = strategy.start(link.grid, ArrayRecord([START["0"]]), 2, timeout=60)
    assert strategy.reports[2].late == {slow: 1} and not strategy.reports[2].dropped
    assert result.arrays["0"].numpy() == pytest.approx(2)


@pytest.mark.skipif(not SINCE_1_43, reason="start() takes should_stop from Flower 1.43 on")
@pytest.mark.parametrize(
    ("kind", "max_staleness"),
    [("GeoMedian", 0), ("GeoMedian", 2), ("Robust", 0), ("Robust", 2), ("PeerGeoMedian", 0)],
)
def test_should_stop_ends_the_run_early(kind, max_staleness, caplog):
    link, seen = SuperLink(3), []

    def between_polls():
        for node in link.nodes:
            for message in link.inbox(node):
                answer(link, message)

    def should_stop(server_round, result):
        seen.append(result.arrays["0"].numpy()[0])
        return server_round == 2

    strategy = Api(False, kind).build(START, max_staleness=max_staleness)
    with link.running(between_polls):
        result = strategy.start(link.grid, ArrayRecord([START["0"]]), 9, should_stop=should_stop)
    assert seen == pytest.approx([1, 2]) and list(strategy.reports) == [1, 2]
    assert result.arrays["0"].numpy() == pytest.approx(2)
    assert len(lines(caplog, "Rounds of training by node")) == 1
