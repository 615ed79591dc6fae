"""Which round `aggregate` answers with, at a peer that has been away or tries again."""

import itertools
from functools import partial

import networkx as nx
import numpy as np
import pytest

from fl_geomedian.network.protocol import messages as m
from tests.support.peers import median_of, update_of
from tests.support.simulation import TIMEOUT, Outcome, Simulation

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
        if world.now < BACK and kind == m.GOSSIP and any(s.topic == m.PRECOMMIT for s in content):
            process.fuse, process.downtime = 0, BACK - world.now
        return kind, content, payload

    world = Simulation(nx.complete_graph(4), 1, method=method)
    peers = two_rounds_without({3: {"alter": dies_at_a_vote}}, world)
    world.run(100 * TIMEOUT)
    assert 3 in peers[0].outcomes[0].value.voters and len(peers[3].outcomes) == 1
    assert_all_end_with_the_new_median(peers)


def restarted_once_locked(method, owner, crashing, number=0, away=()):
    """Four peers, of which `crashing` die before their precommits in a round leave them."""

    def alter(process, neighbour, kind, content, payload):
        votes = kind == m.GOSSIP and any(
            (s.topic, s.round) == (m.PRECOMMIT, number) for s in content
        )
        if votes and process.me in crashing and world.now < BACK:
            process.fuse, process.downtime = 0, BACK - world.now
            return None
        return kind, content, payload

    world = Simulation(nx.complete_graph(4), 1, method=method)
    peers = [world.add(k, partial(owner, world), BACK * (k in away), alter=alter) for k in range(4)]
    world.run(100 * TIMEOUT)
    return peers


def until_it_has_a_median(step, world, process):
    """From `BACK` on, it has the update of the peer `step` places on."""
    while not process.outcomes:
        yield m.MEDIAN, update_of(process.me + step * (world.now >= BACK))
        yield max(BACK - world.now, 0)


@both_methods
@pytest.mark.parametrize(
    ("crashing", "away"),
    [(range(4), []), (range(2), []), ([0], [3])],
    ids=["restart", "retry", "retry with one more"],
)
def test_a_locked_median_of_old_updates_is_no_answer_to_new_ones(method, crashing, away):
    peers = restarted_once_locked(method, partial(until_it_has_a_median, 10), crashing, away=away)
    assert_all_end_with_the_new_median(peers)
    assert all("an earlier try" in " ".join(peer.log) for peer in peers)


@both_methods
@pytest.mark.parametrize("crashing", [range(4), range(2)], ids=["restart", "retry"])
def test_it_is_the_answer_to_the_same_ones(method, crashing):
    for peer in restarted_once_locked(method, partial(until_it_has_a_median, 0), crashing):
        (outcome,) = peer.outcomes
        assert (outcome.round, outcome.counted) == (0, True)
        assert outcome.result == pytest.approx(median_of(range(4)), abs=1e-4)


@both_methods
@pytest.mark.parametrize("step", [0, 10])
def test_advance_tells_whether_the_model_holds_this_calls_update(method, step):
    def owner(world, process):
        yield m.FIRST, update_of(0)
        yield m.MODEL, update_of(process.me + step * (world.now >= BACK))

    for peer in restarted_once_locked(method, owner, range(4), number=1):
        assert peer.outcomes[-1].result == pytest.approx(median_of(range(4)), abs=1e-4)
        assert (peer.outcomes[-1].round, peer.outcomes[-1].counted) == (1, not step)


@both_methods
def test_new_updates_count_in_a_round_that_failed_before_any_lock(method):
    world = Simulation(nx.complete_graph(4), 1, method=method)
    owner = partial(until_it_has_a_median, 10, world)
    peers = [world.add(k, owner, start=BACK * (k > 1)) for k in range(4)]
    world.run(100 * TIMEOUT)
    for (outcome,) in (peer.outcomes for peer in peers):
        assert (outcome.round, outcome.counted) == (0, True)
        assert outcome.result == pytest.approx(median_of(range(10, 14)), abs=1e-4)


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


def check_whose_updates_count(seed, method):
    """Each call sends a unit vector of its own, so a median shows which calls it holds."""
    world, calls = Simulation(nx.complete_graph(4), 1, seed=seed, method=method), itertools.count()
    rng = world.rng
    world.delay = lambda *_: rng.expovariate(10)

    def owner(process):
        while world.now < 2 * BACK:
            own = np.arange(200) == next(calls)
            answer = yield m.MEDIAN, own.astype(float)
            if isinstance(answer, Outcome):
                holds_it = answer.result[own].item() > 0.1
                assert answer.counted == holds_it == (process.me in answer.value.voters)
            if rng.random() < 0.5:
                process.fuse, process.downtime = rng.randrange(5, 60), rng.choice([1, 3 * TIMEOUT])
            yield 2 * TIMEOUT

    peers = [world.add(k, owner, fuse=rng.randrange(5, 60), downtime=TIMEOUT) for k in range(4)]
    world.run(100 * TIMEOUT)
    for peer in peers:
        peer.fuse = float("inf")
    results = {(o.round, o.result.tobytes()) for peer in peers for o in peer.outcomes}
    assert len(results) == len(dict(results)) and all(peer.done for peer in peers)
    return sum(len(peer.outcomes) for peer in peers)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "seeds"), [("relay", 20), ("pds", 5)])
def test_a_peer_is_named_as_a_voter_only_with_this_calls_update(method, seeds):
    assert sum(check_whose_updates_count(seed, method) for seed in range(seeds)) > 8 * seeds
