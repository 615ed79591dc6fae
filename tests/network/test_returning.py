"""Which round `aggregate` answers with, at a peer that has been away."""

import networkx as nx
import pytest

from fl_geomedian.network.protocol import messages as m
from tests.support.peers import median_of, update_of
from tests.support.simulation import TIMEOUT, Simulation

both_methods = pytest.mark.parametrize("method", ["pds", "relay"])
BACK = 10 * TIMEOUT  # long after round 0


def two_rounds_without(away, world):
    """All but `away` decide round 0. Those call again at `BACK`, and are linked a little later."""

    def stays(process):
        yield m.MEDIAN, update_of(process.me)
        yield BACK + 2 - world.now
        yield m.MEDIAN, update_of(10 + process.me)

    def returns(process):
        yield m.MEDIAN, update_of(process.me + 10 * (world.now >= BACK))

    world.may_link = lambda one, other: (
        (one.me in away) == (other.me in away) or not BACK <= world.now < BACK + 1
    )
    world.at(BACK + 1, world.relink)
    return [
        world.add(k, returns, **away[k]) if k in away else world.add(k, stays) for k in world.graph
    ]


def assert_all_end_with_the_new_median(peers):
    expected = median_of(range(10, 10 + len(peers)))
    assert [peer.outcomes[-1].round for peer in peers] == [1] * len(peers)
    assert all(peer.outcomes[-1].result == pytest.approx(expected, abs=1e-4) for peer in peers)


@both_methods
def test_latecomers_that_meet_each_other_first_get_no_old_median(method):
    world = Simulation(nx.complete_graph(7), 2, method=method)
    peers = two_rounds_without({5: {"start": BACK}, 6: {"start": BACK}}, world)
    world.run(100 * TIMEOUT)
    assert_all_end_with_the_new_median(peers)


@both_methods
def test_a_restarted_peer_gets_no_median_of_its_old_update(method):
    def dies_at_a_vote(process, neighbour, kind, content, payload):
        if world.now < BACK and kind == m.SAY and any(s.topic == m.PRECOMMIT for s in content):
            process.fuse, process.downtime = 0, BACK - world.now
        return kind, content, payload

    world = Simulation(nx.complete_graph(4), 1, method=method)
    peers = two_rounds_without({3: {"alter": dies_at_a_vote}}, world)
    world.run(100 * TIMEOUT)
    assert 3 in peers[0].outcomes[0].value.voters and len(peers[3].outcomes) == 1
    assert_all_end_with_the_new_median(peers)


@both_methods
def test_a_peer_that_calls_while_a_round_is_decided_gets_that_round(method):
    def owner(process):
        yield (process.me == 3) * (world.deadline / 2 + 4)
        yield m.MEDIAN, update_of(process.me)

    world = Simulation(nx.complete_graph(4), 1, method=method)
    world.delay = lambda *_: 2
    peers = [world.add(k, owner) for k in range(4)]
    world.run(100 * TIMEOUT)
    assert {(p.outcomes[0].round, p.outcomes[0].value.voters) for p in peers} == {(0, (0, 1, 2))}
