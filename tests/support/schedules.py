"""Random faults for a simulated training run, and what must hold under all of them.

Run many: python -m tests.support.schedules FIRST_SEED LAST_SEED [relay|pds|sums]
"""

import sys
from collections import defaultdict
from unittest.mock import patch

import networkx as nx
import numpy as np

from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol import pds
from tests.support.lies import LIES
from tests.support.simulation import TIMEOUT, Outcome, Simulation

CALM = 8 * TIMEOUT  # when the network's faults end. Liars go on.
SIZE, ROUNDS = 5, 2


def trainer(rng, sent, scale=1.0, pause=0.0):
    """An owner that joins, and trains until the last round. `sent` gets its models by round."""

    def owner(process):
        normal, last = np.random.default_rng(rng.getrandbits(32)).normal, None
        while last is None or last.round < ROUNDS:
            model = (last.result if last else 0) + scale * normal(size=SIZE)
            yield rng.random() * pause
            sent[last.value.result if last else ""].append(model)
            answer = yield (m.MODEL if last else m.FIRST), model
            last = answer if isinstance(answer, Outcome) else last
            yield 0.01

    return owner


def schedule(seed, method="relay", *, council=None, shape=None, lies=LIES):
    """Run one, and return the honest processes and what they sent."""
    pick = np.random.default_rng(seed)
    n, f = shape or ([(4, 1)] * 6 + [(5, 1)] * 2 + [(7, 2), (3, 0)])[pick.integers(10)]
    graph = nx.complete_graph(n) if pick.random() < 0.5 else nx.circulant_graph(n, range(1, f + 1))
    graph = graph if f else nx.path_graph(n)
    terms = {"method": "pds", "fallback": True} if method != "relay" else {}
    world = Simulation(graph, f, seed=seed, council=council, **terms)
    rng, sent = world.rng, defaultdict(list)
    liars = rng.sample(range(n), f if rng.random() < 0.9 else 0)
    slow, spread = rng.choice([0, 0.02, 0.1]), rng.choice([0.01, 0.3, 1])

    def delay(sender, receiver, kind):
        if world.now > CALM:
            return 0.01
        return rng.expovariate(1 / (TIMEOUT if rng.random() < slow else spread))

    world.lag = spread / 2
    honest, faces, sides = [], {}, dict.fromkeys(range(n), 0)
    for k in range(n):
        start, pause = rng.choice([0, 0, 0, 3 * TIMEOUT]) * rng.random(), rng.choice([0, 1, 30])
        if k not in liars:
            crash = {"fuse": rng.randrange(3, 400), "downtime": rng.expovariate(1 / TIMEOUT)}
            traits = crash if rng.random() < 0.3 else {}
            honest.append(world.add(k, trainer(rng, sent, 1, pause), start, **traits))
            continue
        # A liar with two faces is two copies of the peer, each of which some neighbours see.
        for face in range(copies := rng.choice([1, 2, 2])):
            lie = lies[rng.choice(sorted(lies))](rng)
            owner = trainer(rng, defaultdict(list), rng.choice([1, 1e9]))
            faces[world.add(k, owner, start, **lie)] = face if copies == 2 else None

    def may_link(one, other):
        if one in faces and other in faces:
            return (faces[one] or 0) == (faces[other] or 0)
        for liar, peer in [(one, other), (other, one)]:
            if liar in faces:
                return faces[liar] in (None, sides[peer.me])
        return not parted or sides[one.me] == sides[other.me]

    def shuffle(apart):
        nonlocal parted
        parted = apart
        sides.update({k: rng.randrange(2) for k in sides})
        world.relink()

    parted, world.delay, world.may_link = False, delay, may_link
    for time in [0, *(rng.random() * CALM for _ in range(rng.randrange(5)))]:
        world.at(time, shuffle, rng.random() < 0.5)
    world.at(CALM, shuffle, False)
    with patch.object(pds, "LONG", 0 if method == "sums" else SIZE):  # short vectors are quicker
        world.run(CALM + 100 * TIMEOUT, honest)
    for process in world.processes:  # calls that are still open end when they are collected
        process.fuse = float("inf")
    return world, honest, sent


def forks(honest):
    """The rounds in which honest peers returned different bits."""
    results = defaultdict(set)
    for outcome in (outcome for process in honest for outcome in process.outcomes):
        results[outcome.round].add(outcome.result.tobytes())
    return [number for number, seen in results.items() if len(seen) > 1]


def check(seed, method="relay"):
    world, honest, sent = schedule(seed, method)
    assert not forks(honest)
    assert all(process.done for process in honest), "no progress once the network is calm"
    ends = [end for process in honest for end in process.outcomes + process.errors]
    assert max(end.seconds for end in ends) <= world.deadline + TIMEOUT / 2
    outcomes = {o.round: o for process in honest for o in process.outcomes}
    for number, outcome in outcomes.items():
        before = outcomes.get(number - 1)
        assert not outcome.value.weak and np.isfinite(outcome.result).all()
        if before is None or not outcome.value.voters:
            assert np.abs(outcome.result).max() < 1000
            continue
        points, voters = np.array(sent[before.value.result]), outcome.value.voters
        share = len(set(voters) - {process.me for process in honest}) / len(voters)
        radius = np.linalg.norm(points - before.result, axis=1).max()
        bound = radius / np.sqrt(1 - ((share + 0.001) / (1 - share)) ** 2)  # docs/network.md
        assert np.linalg.norm(outcome.result - before.result) <= bound * 1.01


if __name__ == "__main__":
    failed = 0
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            check(seed, *sys.argv[3:])
        except Exception as error:
            failed += 1
            print(seed, repr(error), flush=True)
    sys.exit(f"{failed} failed" if failed else 0)
