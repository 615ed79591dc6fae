"""Single faults and lies on the simulated network, with the exact result that each must give."""

import random
from collections import Counter

import networkx as nx
import numpy as np
import pytest

from fl_geomedian import geometric_median, peer_median
from fl_geomedian.network import NoAgreement, NoMajority, RoundFailed
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.validators import ValidatorSet
from tests.support import lies
from tests.support.peers import median_of, update_of
from tests.support.simulation import TIMEOUT, Simulation

both_methods = pytest.mark.parametrize("method", ["pds", "relay"])
FIVE = nx.complete_graph(5)


def one_round(graph, tolerate, traits=(), updates=(), arrange=None, **settings):
    """The peers without traits. A trait of None keeps a peer away."""
    world, traits, updates = Simulation(graph, tolerate, **settings), dict(traits), dict(updates)

    def owner(process):
        yield m.MEDIAN, updates.get(process.me, update_of(process.me))

    if arrange:
        arrange(world)
    for k in graph:
        if (own := traits.get(k, {})) is not None:
            world.add(k, owner, **own)
    world.run(100 * TIMEOUT, honest := [p for p in world.processes if p.me not in traits])
    return honest


def agreed(peers):
    assert [peer.errors for peer in peers] == [[]] * len(peers)
    assert len({peer.outcomes[0].result.tobytes() for peer in peers}) == 1
    return max((peer.outcomes[0] for peer in peers), key=lambda outcome: outcome.seconds)


@pytest.mark.parametrize(
    ("graph", "most"), [(nx.cycle_graph(16), 45), (nx.complete_graph(16), 6)], ids=["ring", "all"]
)
def test_sequential_steps_of_a_round_with_no_fault(graph, most):
    outcome = agreed(one_round(graph, 5))
    assert round(outcome.seconds / 0.05) <= most
    assert outcome.result == pytest.approx(median_of(range(16)), abs=1e-5)


@pytest.mark.parametrize("graph", [nx.complete_graph(6), nx.cycle_graph(6)], ids=["all", "ring"])
def test_relay_sends_each_update_to_each_peer_once(graph):
    def arrange(world):
        def delay(sender, receiver, kind):
            sent[receiver.me, kind] += 1
            return 0.05

        world.delay = delay

    sent = Counter()
    assert agreed(one_round(graph, 1, arrange=arrange)).value.voters == tuple(graph)
    assert [sent[k, m.BLOB] for k in graph] == [5] * 6


@both_methods
@pytest.mark.parametrize("fault", [None, *({"fuse": steps} for steps in (8, 20, 30, 45, 70))])
def test_a_dead_peer_costs_at_most_one_timeout(method, fault):
    outcome = agreed(one_round(nx.cycle_graph(5), 1, {0: fault}, method=method))
    assert outcome.result == pytest.approx(median_of(outcome.value.voters), abs=1e-4)
    assert {1, 2, 3, 4} <= set(outcome.value.voters) and outcome.seconds < 4 * TIMEOUT


@pytest.mark.parametrize(("late", "used"), [(0.6, True), (np.inf, False)])
def test_pds_waits_a_little_for_a_link_that_is_still_coming_up(late, used):
    def arrange(world):
        world.may_link = lambda one, other: world.now >= late or {one.me, other.me} != {0, 4}
        world.at(late, world.relink)

    graph, points = nx.cycle_graph(5), [update_of(k) for k in range(5)]
    peers = one_round(graph, 1, arrange=arrange, method="pds")
    expected = peer_median(points, graph if used else nx.path_graph(5))
    assert agreed(peers).exchanges == expected.exchanges and agreed(peers).seconds < TIMEOUT


@both_methods
def test_a_leader_waits_for_an_update_that_the_others_already_have(method):
    def arrange(world):
        world.delay = lambda one, to, kind: 1 if (one.me, to.me, kind) == (4, 0, m.BLOB) else 0.05

    updates = {k: {"w": update_of(k), "count": np.array(k)} for k in FIVE}
    peers = one_round(FIVE, 1, updates=updates, arrange=arrange, method=method)
    assert all(len(peer.outcomes[0].value.voters) == 5 and not peer.log for peer in peers)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.01, 0.3, 1e9])
def test_a_forged_sketch_carries_no_long_result_past_the_check(shift):
    updates = {k: update_of(k, 20_000) for k in FIVE}
    liar = {0: lies.false_result(None, shift)}
    outcome = agreed(one_round(FIVE, 1, liar, updates, method="pds", fallback=True))
    median = geometric_median([updates[k] for k in outcome.value.voters], tol=1e-9).median
    assert {1, 2, 3, 4} <= set(outcome.value.voters) and abs(outcome.result - median).max() < 1e-5


@pytest.mark.slow
def test_spoilt_bytes_among_the_sketches_and_sums_set_no_result():
    def spoil(old):
        new = np.where(rng.random(len(old)) < 0.01, rng.integers(256, size=len(old)), old)
        return new.astype(np.uint8)

    rng, updates = np.random.default_rng(0), {k: update_of(k, 20_000) for k in FIVE}
    liar = {2: lies.payloads(m.STEP, spoil)}
    outcome = agreed(one_round(FIVE, 1, liar, updates, method="pds", fallback=True, deadline=60))
    central = geometric_median([updates[k] for k in outcome.value.voters], tol=1e-9)
    assert np.linalg.norm(outcome.result - central.median) < 2e-3 * central.distances.max()


@pytest.mark.parametrize("lie", lies.LIES)
@pytest.mark.parametrize("liar", [0, 2], ids=["leader", "follower"])
def test_relay_gives_the_median_whatever_one_peer_does(lie, liar):
    peers = one_round(FIVE, 1, {liar: lies.LIES[lie](random.Random(1))})
    outcome = agreed(peers)
    assert set(outcome.value.voters) >= set(range(5)) - {liar}
    assert outcome.result == pytest.approx(median_of(outcome.value.voters), abs=1e-5)
    assert all(line.startswith(f"peer-{liar}: ") for peer in peers for line in peer.log)


@pytest.mark.parametrize("topic", [m.UPDATE, m.PROPOSE])
def test_a_peer_that_holds_up_a_round_is_named(topic):
    peers = one_round(FIVE, 1, {0: lies.keeps_quiet_on(topic)}, deadline=6 * TIMEOUT)
    assert agreed(peers).seconds < 6 * TIMEOUT
    assert all(
        peer.log[0].startswith("peer-0: ") and "up the round" in peer.log[0] for peer in peers
    )


@pytest.mark.slow
def test_more_liars_than_tolerated_stop_a_round_but_set_no_result():
    far = {k: lies.false_result(None) for k in (0, 1)}
    liars = {k: traits | lies.keeps_quiet_on(m.PREVOTE) for k, traits in far.items()}
    for peer in one_round(FIVE, 1, liars, deadline=2 * TIMEOUT):  # some eighty views
        assert not peer.outcomes and isinstance(peer.errors[0], NoAgreement)
        assert peer.errors[0].seconds <= 2.25 * TIMEOUT


@both_methods
def test_a_bare_majority_decides_only_if_tolerate_is_not_stated(method):
    away = dict.fromkeys([3, 4])
    for peer in one_round(FIVE, 1, away, method=method):
        assert isinstance(peer.errors[0], NoMajority)
        assert peer.errors[0].missing == ("peer-3", "peer-4")
    lenient = ValidatorSet((1.0,) * 5, 1, lenient=True)
    outcome = agreed(one_round(FIVE, 1, away, method=method, validators=lenient))
    assert outcome.value.weak and outcome.result == pytest.approx(median_of(range(3)), abs=1e-4)


def test_a_mismatch_is_named_also_by_the_peer_that_is_left_behind():
    def owner(process):
        yield m.MEDIAN, update_of(0, 7 + process.me)

    world = Simulation(nx.complete_graph(2), 0)
    peers = [world.add(k, owner, start=0.3 * k) for k in range(2)]
    world.run(100 * TIMEOUT)
    assert all(p.errors[0].seconds < TIMEOUT and "differs from" in p.log[0] for p in peers)


def test_a_peer_that_gave_up_first_is_not_called_absent():
    def owner(process):
        yield process.me * TIMEOUT / 2
        yield m.MEDIAN, update_of(process.me)

    world = Simulation(nx.complete_graph(4), 1)
    _, second = [world.add(k, owner) for k in range(2)]
    world.run(100 * TIMEOUT)
    line = "peer-0: it took part, but gave the round up before this peer [peer-problem]"
    assert line in second.log


@both_methods
def test_fewer_finite_updates_than_a_majority_give_no_model(method):
    updates = {0: np.full(40, 1e9), 1: np.full(40, 1e9)} | {
        k: np.full(40, np.nan) for k in (2, 3, 4)
    }
    lenient = ValidatorSet((1.0,) * 5, 1, lenient=True)
    for peer in one_round(FIVE, 1, updates=updates, method=method, validators=lenient):
        assert isinstance(peer.errors[0], RoundFailed) and "finite" in str(peer.errors[0])


@both_methods
def test_weights(method):
    weights = (3.0, 1.0, 2.0, 1.0, 2.5)
    outcome = agreed(one_round(FIVE, 1, method=method, validators=ValidatorSet(weights, 1)))
    expected = geometric_median([update_of(k) for k in range(5)], weights, tol=1e-12).median
    assert outcome.result == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("filtered", [False, True])
def test_defences_under_relay(filtered):
    options, far = {"num_malicious_nodes": 1, "spectral_filter": filtered}, update_of(0) + 3
    outcome = agreed(one_round(FIVE, 1, updates={0: far}, **options))
    plain = geometric_median([far, *map(update_of, range(1, 5))]).median
    assert abs(outcome.result.mean()) < abs(plain.mean())


@pytest.mark.parametrize("fallback", [False, True])
@pytest.mark.parametrize("liar", [0, 2])
def test_false_iterates_never_pass_as_the_median(fallback, liar):
    options = {"method": "pds", "fallback": fallback, "deadline": TIMEOUT}
    peers = one_round(FIVE, 1, {liar: lies.biased(0.5, 40)}, **options)
    if fallback:
        assert agreed(peers).result == pytest.approx(median_of(range(5)), abs=1e-5)
        assert all("every update now goes to every peer" in " ".join(p.log) for p in peers)
    else:
        assert all(not p.outcomes and "a peer is Byzantine" in str(p.errors[0]) for p in peers)


@pytest.mark.parametrize("lie", [lies.without(m.STEP), *map(lies.iterates_of, [np.nan, 1e9])])
def test_pds_goes_on_without_a_peer_that_stalls_it(lie):
    outcome = agreed(one_round(FIVE, 1, {2: lie}, method="pds"))
    assert outcome.result == pytest.approx(median_of([0, 1, 3, 4]), abs=1e-4)


def training(rounds, pauses=()):
    def owner(process):
        last = yield m.FIRST, update_of(process.me)
        while last.round < rounds:
            yield dict(pauses).get((process.me, last.round), 0)
            last = yield m.MODEL, last.result + update_of(process.me)

    return owner


@both_methods
def test_slow_is_waited_for_and_late_catches_up(method):
    world = Simulation(nx.cycle_graph(4), 1, method=method)
    pauses = {(1, 0): 8 * TIMEOUT, (2, 1): 10.5 * TIMEOUT}
    first, _, late, _ = [world.add(k, training(3, pauses)) for k in range(4)]
    world.run(100 * TIMEOUT)
    assert [o.value.voters for o in first.outcomes[1:]] == [(0, 1, 2, 3), (0, 1, 3), (0, 1, 2, 3)]
    assert np.array_equal(late.outcomes[-1].result, first.outcomes[-1].result)


def test_the_whole_network_stops_and_resumes():
    world = Simulation(nx.cycle_graph(4), 1)
    peers = [world.add(k, training(2), downtime=k * TIMEOUT / 4) for k in range(4)]
    world.run(100 * TIMEOUT)
    stopped = peers[0].outcomes[-1]
    for peer in peers:
        peer.owner, peer.outcomes, peer.done = training(3), [], False
        world.kill(peer)
    world.run(200 * TIMEOUT)
    assert all(np.array_equal(peer.outcomes[0].result, stopped.result) for peer in peers)
    assert {peer.outcomes[1].value.previous for peer in peers} == {stopped.value.name}


LONG = {k: update_of(k, 20_000).astype(np.float32) for k in range(5)}


def assert_long_median(outcome):
    median = geometric_median([LONG[k] for k in outcome.value.voters], tol=1e-9).median
    assert np.linalg.norm(outcome.result - median) < 1e-5 * np.linalg.norm(LONG[1] - median)


@pytest.mark.slow
@pytest.mark.parametrize("lie", ["false result", "false sums", "false seed", "false sketch"])
@pytest.mark.parametrize("liar", [0, 1], ids=["leader and root", "inner"])
def test_forged_sums_never_pass_and_the_fallback_finishes(lie, liar):
    traits = {liar: lies.LIES[lie](random.Random(4))}
    options = {"method": "pds", "fallback": True, "deadline": 6 * TIMEOUT}
    assert_long_median(agreed(one_round(FIVE, 1, traits, LONG, **options)))


def test_a_death_in_mid_sum_costs_a_retry():
    def alter(process, neighbour, kind, content, payload):
        if kind == m.STEP and len(payload) % 1032 == 0:  # its first chunk of a sum
            process.fuse = 0
        return kind, content, payload

    outcome = agreed(one_round(nx.cycle_graph(5), 1, {1: {"alter": alter}}, LONG, method="pds"))
    assert outcome.value.voters == (0, 2, 3, 4) and outcome.value.converged
    assert_long_median(outcome)


def test_a_peer_that_is_cut_off_waits_in_each_try_and_is_heard_again():
    def owner(process):
        while isinstance((yield m.MEDIAN, update_of(process.me)), RoundFailed):
            pass

    world = Simulation(nx.complete_graph(2), 0)
    peers = [world.add(k, owner) for k in range(2)]
    world.may_link = lambda *_: not 0.06 < world.now < 5 * TIMEOUT  # once the updates are told
    world.at(0.16, world.relink)
    world.at(5 * TIMEOUT, world.relink)
    world.run(100 * TIMEOUT)
    assert all(peer.done and 0 < len(peer.errors) <= 5 for peer in peers)


def test_a_blob_that_was_let_go_can_be_fetched_again():
    world = Simulation(nx.complete_graph(2), 0)
    holder, _ = [world.add(k, training(0)) for k in range(2)]
    world.run(TIMEOUT)
    served = []
    holder.alter = lambda process, to, kind, *rest: served.append(kind)
    for _ in range(3):
        holder.replica.received(1, m.GET, holder.replica.blobs.find(holder.model.result), None)
        holder.replica.poll(TIMEOUT)
    assert served.count(m.BLOB) == 1
    holder.replica.poll(2 * TIMEOUT)
    assert served.count(m.BLOB) == 2


@pytest.mark.parametrize(
    ("kinds", "copies"), [([m.GET], 1), ([m.GET, m.HAVE], 0), ([m.HAVE, m.GET], 1)]
)
def test_a_request_lapses_once_the_neighbour_has_the_blob(kinds, copies):
    world = Simulation(nx.complete_graph(2), 0)
    holder, _ = [world.add(k, training(0)) for k in range(2)]
    world.run(TIMEOUT)
    served = []
    holder.alter = lambda process, to, kind, *rest: served.append(kind)
    for kind in kinds:
        holder.replica.received(1, kind, holder.replica.blobs.find(holder.model.result), None)
    holder.replica.poll(TIMEOUT)
    assert served.count(m.BLOB) == copies


@both_methods
def test_a_late_peer_ends_with_the_others_though_the_last_round_changed_nothing(method):
    def owner(process):
        first = yield m.FIRST, update_of(0)
        yield 15 * TIMEOUT * (process.me == 3)
        yield m.MODEL, first.result

    world = Simulation(nx.complete_graph(4), 1, method=method)
    peers = [world.add(k, owner) for k in range(4)]
    world.run(100 * TIMEOUT)
    assert [[outcome.round for outcome in peer.outcomes] for peer in peers] == [[0, 1]] * 4
    first, last = peers[3].outcomes
    assert first.value.result == last.value.result and not last.counted
