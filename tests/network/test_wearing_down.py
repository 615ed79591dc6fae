"""Liars that use up an honest peer's lists, refusals, memory or time."""

import networkx as nx
import numpy as np
import pytest

from fl_geomedian.network.protocol import messages as m
from tests.network.test_protocol import agreed, one_round
from tests.support import lies, simulation
from tests.support.peers import update_of
from tests.support.simulation import TIMEOUT, Simulation


def test_many_updates_of_a_liar_push_out_no_request_for_an_honest_one():
    def corrupt(process, replica):
        def again(k):
            replica.gossip.broadcast(
                m.UPDATE, k, m.Submission(replica.work.terms(None), f"{k:064x}", True)
            )

        for k in range(10, 50):  # while peer 0's update is on its way to peer 1
            world.at(5 + 0.03 * k, world.act, process, replica, lambda k=k: again(k))

    def alter(process, to, kind, content, payload):
        if kind == m.GOSSIP and to == 1:
            return kind, [s for s in content if (s.signer, s.topic) == (3, m.UPDATE)], payload

    def owner(process):
        yield 5 * (process.me == 0)
        yield m.MEDIAN, update_of(process.me)

    (graph := nx.complete_graph(4)).remove_edge(0, 2)
    world = Simulation(graph, 1, deadline=10 * TIMEOUT)
    world.delay, world.bandwidth = lambda *_: 0.01, update_of(0).nbytes / 2
    honest = [world.add(k, owner) for k in range(3)]
    world.add(3, owner, corrupt=corrupt, alter=alter, faulty=True)
    world.run(100 * TIMEOUT, honest)
    assert agreed(honest).value.voters == (0, 1, 2)


def test_many_blobs_push_out_no_offer_of_an_honest_one():
    world = Simulation(nx.path_graph(2), 0)
    one, other = (world.add(k, lambda _: (pause for pause in [100])) for k in range(2))
    world.run(1)
    one.replica.kept = {(name := one.replica.blobs.add(np.zeros(8, np.uint8))).digest}
    for k in range(1, 100):
        one.replica.blobs.add(np.full(8, k, np.uint8))
        one.replica.poll(world.now)
    world.run(world.now + 1)
    assert other.replica.blobs.is_at(0, name)


@pytest.mark.parametrize("digit", "0f")
def test_two_updates_under_one_attempt_get_no_honest_leader_refused(digit):
    def change(signed_message, to):
        if signed_message.topic != m.UPDATE or to not in (0, 2):
            return signed_message
        return signed_message._replace(
            body=signed_message.body._replace(terms=64 * digit + 6 * "-000000")
        )

    peers = one_round(nx.complete_graph(7), 2, {1: lies.own(change) | {"start": 0.2}})
    assert {0, 2, 3, 4, 5, 6} <= set(agreed(peers).value.voters)
    assert all(line.startswith("peer-1") for peer in peers for line in peer.log)


def test_a_leader_gets_one_set_of_updates_fetched():
    def owner(process):
        yield m.MEDIAN, update_of(process.me)
        yield 30 if process.me == 2 else 1
        yield m.MEDIAN, update_of(process.me + 50)

    def corrupt(process, replica):
        def made_up():
            for k in range(n):
                name = replica.blobs.add(rng.random(40).view(np.uint8)).digest
                replica.kept.add(name)
                terms = replica.work.terms(replica.ledger.last)
                yield m.SignedMessage(k, 0, m.UPDATE, 0, m.Submission(terms, name, True))

        def flood():
            replica.gossip.broadcast(m.PLAN, 0, m.PdsPlan(tuple(made_up()), (), ()))
            replica.gossip.broadcast(
                m.PROPOSE, 0, m.Proposal(replica.ledger.last, tuple(made_up()))
            )

        world.at(5, world.act, process, replica, flood)

    n, rng = 10, np.random.default_rng(0)
    world = Simulation(nx.complete_graph(n), 3)
    world.add(1, owner, corrupt=corrupt, faulty=True)
    honest = [world.add(k, owner) for k in range(n) if k != 1]
    world.run(20)
    assert n + 2 < max(peer.most_blobs for peer in honest) <= 2 * n + 8


def test_a_statement_under_another_valid_signature_is_no_news(monkeypatch):
    def verify(self, signer, text, mark):  # ECDSA has a second form of each signature too
        return mark[:16] == simulation.signature(signer, text)

    def receive(content):
        for signed_message in content:
            if isinstance(signed_message, m.SignedMessage) and (
                signed_message.signer,
                signed_message.topic,
            ) == (0, m.LINKS):
                echo = signed_message._replace(signature=signed_message.signature[:16] + "00")
                liar.replica.ports.send(0, m.GOSSIP, (echo,), None)

    monkeypatch.setattr(simulation.Keys, "verify", verify)
    world = Simulation(nx.path_graph(2), 0)
    peer = world.add(0, idle := lambda _: (pause for pause in [100]))
    liar = world.add(1, idle, receive=receive, faulty=True)
    world.run(5)
    assert peer.replica.gossip.on(m.LINKS)[0].view == 1


def test_a_late_and_stalling_leader_stops_no_peers_that_start_a_quarter_deadline_apart():
    def owner(process):
        yield [24 + 49, 0, 24, 24][process.me]
        yield m.MEDIAN, update_of(process.me)

    def corrupt(process, replica):
        for time in range(1, 100, 2):
            world.at(time, world.act, process, replica, replica.gossip.heartbeat)

    world = Simulation(nx.complete_graph(4), 1, deadline=100)
    quiet = lies.keeps_quiet_on(m.PROPOSE, m.PREVOTE, m.PRECOMMIT)
    world.add(0, owner, corrupt=corrupt, faulty=True, **quiet)
    world.run(1000, honest := [world.add(k, owner) for k in (1, 2, 3)])
    assert agreed(honest).seconds > 80
