"""One exact case for each kind of fault that the protocol's design rules out."""

import itertools

import networkx as nx
import numpy as np
import pytest

from fl_geomedian import geometric_median
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.relay import Relay
from fl_geomedian.network.protocol.validators import ValidatorSet
from fl_geomedian.network.resilience import fault_tolerance
from tests.network.test_protocol import agreed, both_methods, one_round, training
from tests.support import lies
from tests.support.peers import median_of, update_of
from tests.support.simulation import TIMEOUT, Simulation, signed

FOUR, EMPTY = nx.complete_graph(4), np.empty(0, np.uint8)


def saying(change):
    """A liar that changes its own statements at the source."""

    def corrupt(process, replica):
        broadcast = replica.gossip.broadcast
        replica.gossip.broadcast = lambda topic, view, body: broadcast(
            topic, view, change(replica, topic, body)
        )

    return {"corrupt": corrupt, "faulty": True}


@both_methods
@pytest.mark.parametrize("topic", [m.UPDATE, m.PROPOSE])
def test_a_blob_of_another_size_is_not_taken_for_an_update_or_a_result(method, topic):
    def change(replica, own, body):
        replica.kept.add(digest := replica.blobs.add(EMPTY).digest)
        if own != topic:
            return body
        if topic == m.UPDATE:
            return body._replace(blob=digest, whole=True)
        return body._replace(value=body.value._replace(result=digest))

    peers = one_round(FOUR, 1, {0: saying(change)}, method=method, fallback=method == "pds")
    outcome = agreed(peers)
    assert outcome.result == pytest.approx(median_of(outcome.value.voters), abs=1e-4)
    assert not any(peer.crashes for peer in peers)


def test_a_liar_cannot_block_an_update_by_naming_it_in_another_size():
    def change(replica, topic, body):
        theirs = replica.gossip.on(m.UPDATE).get(3)
        return body._replace(blob=theirs.body.blob, whole=False) if topic == m.UPDATE else body

    def arrange(world):
        world.delay = lambda one, to, kind: 3 if (one.me, kind) == (3, m.BLOB) else 0.05

    peers = one_round(FOUR, 1, {0: saying(change) | {"start": 0.5}}, arrange=arrange)
    assert agreed(peers).value.voters == (1, 2, 3)
    assert all(line.startswith("peer-0") for peer in peers for line in peer.log)


def test_statements_for_other_views_fetch_nothing():
    def corrupt(process, replica):
        def flood():
            terms, rng = replica.work.terms(None), np.random.default_rng(0)
            names = [replica.blobs.add(rng.random(40).view(np.uint8)).digest for _ in range(10)]
            replica.kept |= set(names)
            signed_message = (
                m.SignedMessage(k, 0, m.UPDATE, 0, m.Submission(terms, names[k], True))
                for k in FOUR
            )
            replica.gossip.broadcast(m.PLAN, 3, m.PdsPlan(tuple(signed_message), (), ()))

        process.world.at(0.01, process.world.act, process, replica, flood)

    peers = one_round(FOUR, 1, {3: {"corrupt": corrupt}})
    assert max(peer.most_blobs for peer in peers) == 5  # the updates and the result


def mixed(peer, step, small, size=20_000):
    weights = update_of(9, size) + step * update_of(peer, size)
    return {"w": weights.astype("f4"), "x": np.ones(4, small)}


@pytest.mark.slow
def test_a_float16_array_costs_the_others_no_accuracy():
    updates = {k: mixed(k, 1e-4, "f2") for k in FOUR}
    result = one_round(FOUR, 1, updates=updates, method="pds")[0].outcomes[0].result
    exact = geometric_median([own["w"].astype(float) for own in updates.values()], tol=1e-10)
    assert np.linalg.norm(result["w"] - exact.median) < 0.005 * exact.distances.max()
    assert result["x"].dtype == np.float16


@pytest.mark.slow
@both_methods
def test_a_float16_array_gives_a_leader_no_room(method):
    def bend(work, shift=0.05):
        def bent(blob):
            work.update.arrays(blob := blob.copy())[0][0] += shift
            return blob

        solve, moved = work.arithmetic.solve, work.update.moved
        work.arithmetic.solve = lambda *a: (own := solve(*a))._replace(result=bent(own.result))
        work.update.moved = lambda *a: bent(moved(*a))

    liar = saying(lambda _, topic, body: body._replace(distance=0.0) if topic == m.CHECK else body)
    updates, options = {k: mixed(k, 1e-5, "f2") for k in FOUR}, {"fallback": method == "pds"}
    peers = one_round(FOUR, 1, {0: liar | {"bend": bend}}, updates, method=method, **options)
    assert abs(peers[0].outcomes[0].result["w"] - updates[1]["w"]).max() < 1e-4


def joined(models):
    def owner(process):
        yield m.FIRST, models[process.me]

    world = Simulation(nx.complete_graph(len(models)), (len(models) - 1) // 3)
    peers = [world.add(k, owner) for k in world.graph]
    world.run(100 * TIMEOUT)
    return peers[-1].outcomes[0].result


@pytest.mark.parametrize("n", [4, 13])
@pytest.mark.parametrize("hostile", ["zeros", "equal rows", "huge"])
def test_a_minority_has_no_say_over_the_first_model(n, hostile):
    def state(weights, variance=1.0, count=0):
        return {"w": weights, "running_var": np.full(3, variance), "count": np.array(count)}

    lie = {"zeros": 0, "equal rows": update_of(99, 30), "huge": 1e30}[hostile] + np.zeros((30, 30))
    liars = [state(lie, -1.0, -7)] * ((n - 1) // 3)
    models = [*liars, *(state(update_of(k, (30, 30))) for k in range(n - len(liars)))]
    first = joined(models)
    assert (first["running_var"].tolist(), first["count"]) == ([1, 1, 1], 0)
    assert first["w"].std() == pytest.approx(1, abs=0.06)
    assert np.linalg.matrix_rank(first["w"]) == 30
    shared = joined([*liars, *[models[-1]] * (n - len(liars))])
    assert np.array_equal(shared["w"], models[-1]["w"])


@both_methods
def test_a_slow_link_is_no_fault(method):
    world = Simulation(nx.cycle_graph(4), 1, deadline=300 * TIMEOUT, method=method)
    world.bandwidth = update_of(0).nbytes / (6 * TIMEOUT)
    peers = [world.add(k, training(1), start=k * TIMEOUT / 4) for k in range(4)]
    world.run(1000 * TIMEOUT)
    assert [o.value.voters for o in peers[0].outcomes] == [(0, 1, 2, 3)] * 2
    assert not any(peer.errors for peer in peers)


def test_the_fallback_finishes_every_round_within_the_default_deadline():
    world = Simulation(FOUR, 1, deadline=10 * TIMEOUT, method="pds", fallback=True)
    peers = [world.add(k, training(4), **(lies.without(m.STEP) if k == 3 else {})) for k in FOUR]
    world.run(200 * TIMEOUT, peers[:3])
    assert [(len(peer.outcomes), peer.errors) for peer in peers[:3]] == [(5, [])] * 3


@both_methods
def test_a_peer_that_sends_nothing_is_waited_for_once_and_again_when_it_is_back(method):
    world = Simulation(FOUR, 1, deadline=10 * TIMEOUT, method=method)
    pauses = {(3, 0): 7.5 * TIMEOUT, (3, 3): 3 * TIMEOUT}
    first, *_ = [world.add(k, training(5, pauses)) for k in FOUR]
    world.run(200 * TIMEOUT)
    waits = [round(outcome.seconds / TIMEOUT) for outcome in first.outcomes]
    assert waits[:4] == [0, 5, 1, 1] and 3 in first.outcomes[-1].value.voters


def test_lying_leaders_cannot_outlast_the_deadline(monkeypatch):
    """They send their updates late, and then lead late, with a proposal for each half."""
    world, lead = Simulation(nx.complete_graph(10), 3, deadline=10 * TIMEOUT), Relay.lead

    def owner(process):
        yield 0.48 * world.deadline * (process.me < 3)
        yield m.MEDIAN, update_of(process.me)

    def late(self):
        replica = self._attempt.replica
        until = replica.now + 0.7 * TIMEOUT * (replica.ports.me < 3)
        while replica.now < until:
            yield
        yield from lead(self)

    def rewrite(process, to, signed_message):
        if signed_message.signer != process.me or signed_message.topic in (m.PREVOTE, m.PRECOMMIT):
            return []
        if signed_message.topic == m.PROPOSE and to % 2:
            return []
        return [signed(world, signed_message)]

    monkeypatch.setattr(Relay, "lead", late)
    peers = [world.add(k, owner, **(lies.rewriting(rewrite) if k < 3 else {})) for k in range(10)]
    world.run(30 * TIMEOUT, peers[3:])
    assert agreed(peers[3:]).seconds < 10 * TIMEOUT


def test_a_leader_of_pds_cannot_pick_its_voters():
    def change(replica, topic, body):
        if topic == m.PLAN:
            kept = [k for k, one in enumerate(body.updates) if one.signer not in (3, 4, 5)]
            edges = tuple(edge for edge in body.edges if not {3, 4, 5} & set(edge))
            return m.PdsPlan(*(tuple(part[k] for k in kept) for part in body[:2]), edges)
        return body._replace(silent=(3,)) if topic == m.ENTER else body

    outcome = agreed(one_round(nx.complete_graph(10), 3, {0: saying(change)}, method="pds"))
    assert set(outcome.value.voters) >= set(range(1, 10))


def test_each_vote_and_refusal_has_a_line_with_its_reason():
    peer = one_round(FOUR, 1, {0: lies.false_result(None)})[-1]
    assert [line.split(" for ")[0].split(" led")[0] for line in peer.votes_log[:2]] == [
        "round 0, view 0: gave up: peer-0",
        "round 0, view 1: prevote",
    ]
    assert "not the median" in peer.votes_log[0] and "it is valid" in peer.votes_log[1]


def test_weights_are_said_to_bear_just_the_absences_that_they_do():
    rng = np.random.default_rng(0)
    for n, f in [(4, 1), (5, 1), (7, 2)] * 40:
        validators, graph = ValidatorSet(tuple(rng.choice([1, 2, 3.5], n)), f), nx.complete_graph(n)
        if validators.outvote(graph):
            bears = [
                all(
                    validators.outvote(set(graph) - set(away))
                    for away in itertools.combinations(graph, k)
                )
                for k in range(f + 1)
            ]
            assert fault_tolerance(graph, validators, "abcdefg")[0] == sum(bears) - 1


def test_a_lock_on_a_median_of_other_shapes_is_settled_and_passed_over():
    def owner(process):
        yield m.MEDIAN, update_of(process.me, 41 if process.world.now else 40)

    world = Simulation(FOUR, 1)
    peers = [world.add(k, owner, downtime=5) for k in FOUR]
    while not any(peer.replica and peer.replica.ledger.lock for peer in peers):
        world.run(world.now + 0.001)
    for peer in peers:
        world.kill(peer)
    world.run(100 * TIMEOUT)
    outcome, expected = agreed(peers), geometric_median([update_of(k, 41) for k in FOUR]).median
    assert outcome.round == 1 and outcome.result == pytest.approx(expected, abs=1e-5)
    assert all("an earlier try" in peer.log[-1] for peer in peers)


def test_a_fallback_waits_for_a_slow_update_until_half_of_the_deadline():
    def delay(sender, receiver, kind):
        own = sender.replica.gossip.on(m.UPDATE).get(sender.me)
        slow = {m.STEP: 4, m.BLOB: 6 if own and own.body.whole else 0.01}
        return slow.get(kind, 0.01) if sender.me == 3 else 0.01

    settings = {"method": "pds", "fallback": True, "deadline": 10 * TIMEOUT}
    peers = one_round(FOUR, 1, arrange=lambda world: setattr(world, "delay", delay), **settings)
    assert agreed(peers).value.voters == (0, 1, 2, 3) and "pds has failed" in peers[0].log[0]
