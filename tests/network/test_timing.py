"""A Byzantine peer that times its updates controls no clock, and uses up no refusals."""

import random

import networkx as nx
import pytest

from fl_geomedian.network.protocol import messages as m
from tests.network.test_protocol import agreed
from tests.support.peers import update_of
from tests.support.simulation import TIMEOUT, Simulation
from tests.support.timing import Timer

DEADLINE = 10 * TIMEOUT


def one_round(liar, crossing, script=(), delay=0.02, starts=(0, 0, 0, 0), **habits):
    """The honest peers of four. `script` gives times, and what the Byzantine peer does at each."""

    def owner(process):
        yield starts[process.me]
        yield m.MEDIAN, update_of(process.me)

    world = Simulation(nx.complete_graph(4), 1, deadline=DEADLINE)
    world.delay, world.bandwidth = lambda *_: delay, update_of(0).nbytes / crossing
    timer = Timer(world, random.Random(0), update_of(liar) + 9, False, crossing)
    idle = ["anticipates", "reacts", "answers", "period", "busy", "leads", "withdraws"]
    vars(timer).update(dict.fromkeys(idle, False) | {"hurries": None, "lead": DEADLINE} | habits)
    timer.traits["speed"] = 100
    world.add(liar, timer.owner, faulty=True, **timer.traits)
    for time, act, argument in script:
        world.at(time, timer.after, 0, lambda act=act, argument=argument: act(timer, argument))
    world.run(3 * DEADLINE, honest := [world.add(k, owner) for k in range(4) if k != liar])
    world.stop()
    assert not world.processes[0].crashes and timer.count > 1
    return honest


def test_an_update_that_is_withheld_before_each_view_stops_no_round():
    habits = {"anticipates": True, "busy": True, "audience": "all but one", "lead": 0.5}
    outcome = agreed(one_round(3, 4, **habits))
    assert outcome.value.voters == (0, 1, 2, 3) and outcome.seconds < DEADLINE * 5 / 8


@pytest.mark.parametrize("delay", [0.0001, 0.05])
def test_updates_for_one_peer_at_a_time_let_no_leader_drop_an_honest_one(delay):
    submit, enter, lead = Timer.submit, Timer.enter, Timer.propose
    steps = [(submit, [2]), (lead, 0), (submit, [3]), (enter, 2), (submit, [1]), (enter, 3)]
    steps += [(submit, [1, 2, 3]), (enter, 4), (lead, 4)]
    script = [(53 + k / 2, *step) for k, step in enumerate(steps)]
    peers = one_round(0, 0.01, script, delay, victim=3, audience="nobody")
    assert {1, 2, 3} <= set(agreed(peers).value.voters)
    assert all(line.startswith("peer-0: ") for peer in peers for line in peer.log)


def test_submitting_again_holds_back_no_peer_that_called_later():
    script = [(49, Timer.submit, [0, 1]), (50.5, Timer.submit, [])]
    peers = one_round(3, 4, script, starts=(0, 0, 24, 0), busy=True, audience="nobody")
    assert {0, 1, 2} <= set(agreed(peers).value.voters)
    assert peers[0].outcomes[0].seconds < DEADLINE * 5 / 8


def test_a_stream_of_updates_keeps_no_votes_off_the_links():
    script = [(40 + 3 * k, Timer.submit, [k % 3]) for k in range(20)]
    outcome = agreed(one_round(3, 4, script, audience="nobody"))
    assert {0, 1, 2} <= set(outcome.value.voters) and outcome.seconds < DEADLINE * 5 / 8
