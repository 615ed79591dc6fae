"""A neighbour that does not read costs bounded memory, and loses no blob by being slow."""

import queue

import networkx as nx
import numpy as np

from fl_geomedian.network.config import read_config
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.transport.links import Connections
from tests.network.test_protocol import agreed, one_round
from tests.support.peers import network

MEGABYTE = 1 << 20


def unread_stream(folder):
    """A peer's links, its events, and its stream to a neighbour, which the test alone reads."""
    config = read_config(network(folder, nx.path_graph(2))[0])
    events = queue.SimpleQueue()
    links = Connections(config, 0.2, lambda *event: events.put(event), lambda: MEGABYTE)
    stream = links._write(1, lambda: True)
    assert next(stream) and not next(stream)  # the greeting, and a pulse
    return links, events, stream


def test_a_blob_that_is_let_go_is_not_kept_for_a_neighbour(tmp_path):
    links, events, stream = unread_stream(tmp_path)
    blobs = {m.BlobId(64 * str(k), 8): np.full(8, k, np.uint8) for k in range(3)}
    for name in blobs:
        links.send(1, m.BLOB, name, blobs[name])
    del blobs[gone := m.BlobId(64 * "1", 8)]
    assert [next(stream)[-1], next(stream)[-1], next(stream)] == [0, 2, b""]
    links.close(0)
    assert ("unsent", 1, gone) in [events.get() for _ in range(events.qsize())]


def test_a_neighbour_that_lets_steps_pile_up_must_start_again(tmp_path):
    links, _, stream = unread_stream(tmp_path)
    for step in range(100):
        links.send(1, m.STEP, (0, 0, step), np.zeros(MEGABYTE, np.uint8))
    assert 32 * MEGABYTE < links.bytes_sent < 37 * MEGABYTE
    assert next(stream, None) is None
    links.close(0)


def test_the_request_for_a_blob_that_was_not_sent_stands():
    def alter(process, to, kind, content, payload):
        if kind != m.BLOB or (to, content) in lost:
            return kind, content, payload
        lost.add((to, content))
        world, replica = process.world, process.replica
        world.at(world.now, world.act, process, replica, lambda: replica.unsent(to, content))

    lost = set()
    outcome = agreed(one_round(nx.path_graph(4), 0, {1: {"alter": alter}}))
    assert outcome.value.voters == (0, 1, 2, 3) and len(lost) >= 4
