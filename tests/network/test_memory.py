"""A peer frees a round's models without waiting for the garbage collector."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import pytest

from fl_geomedian.network import Peer
from tests.support.peers import network, update_of


@pytest.mark.parametrize("method", ["pds", "relay"])
def test_an_earlier_rounds_update_is_freed(tmp_path, method):
    def take_part(number, config):
        updates = []
        with Peer(config, method=method) as peer:
            for turn in range(3):
                peer.aggregate(update_of(10 * turn + number))
                updates.append(weakref.ref(peer._driver.replica.work.arithmetic.sent))
            return [update() is not None for update in updates]

    configs = network(tmp_path, nx.complete_graph(4))
    gc.disable()
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(take_part, range(4), configs)) == [[False, False, True]] * 4
    finally:
        gc.enable()
