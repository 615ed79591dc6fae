"""Seeded schedules for the simulated network, with every promise checked after each.

A seed decides the network, the calls, the method, the dtypes, the weather and the liars. Those are
twins (Bano et al. 2021: two copies of a peer under one key), or mutate what they send, or both. Or
they send only valid messages, and choose when and to whom.

Run many, or replay one: python -m tests.support.search FIRST_SEED [LAST_SEED]
"""

import copy
import random
import sys
from collections import defaultdict
from unittest.mock import patch

import networkx as nx
import numpy as np

from fl_geomedian.checks.arrays import BFLOAT16, widen
from fl_geomedian.files.stored import rounded
from fl_geomedian.network import arithmetic
from fl_geomedian.network.protocol import messages as m
from fl_geomedian.network.protocol.validators import ValidatorSet
from fl_geomedian.network.resilience import fault_tolerance
from tests.support.mutations import Liar
from tests.support.promises import PROMISES
from tests.support.simulation import TIMEOUT, Outcome, Simulation
from tests.support.timing import Timer

CALM = 8 * TIMEOUT  # when rough weather ends. Liars go on.
_SHAPES = [(4, 1)] * 13 + [(5, 1)] * 4 + [(7, 2), (3, 0), (3, 0)]
_DTYPES = [
    ("f4", "f4"),
    ("f8", "f8"),
    ("f4", "f2"),
    ("f4", "f2"),
    ("f4", BFLOAT16),
    (BFLOAT16,) * 2,
]
_PDS, _FALLBACK = {"method": "pds"}, {"method": "pds", "fallback": True}
_TERMS = [{}] * 6 + [{"spectral_filter": True}, _PDS, _FALLBACK, _FALLBACK]


class Trial:
    """One schedule. It has run once it is made. Without `may_time`, no liar times its sends."""

    def __init__(self, seed, may_time=True):
        self.seed, rng = seed, random.Random(seed)
        (n, f), terms, self.rng = rng.choice(_SHAPES), rng.choice(_TERMS), rng
        ring = nx.circulant_graph(n, range(1, f + 1)) if f else nx.path_graph(n)
        graph = rng.choice([nx.complete_graph(n), ring])
        self.weights = self._weights(graph, f)
        self.weather = rng.choice(["calm"] * 5 + ["rough"] * 4 + ["slow"])
        self.trains, self.dtypes = rng.random() < 0.6, rng.choice(_DTYPES)
        self.rounds = rng.choice([1, 2] if not terms.get("method") else [1, 1, 2]) + self.trains
        self.step, self.pretrained = rng.choice([1, 1e-4]), rng.random() < 0.5
        deadline = TIMEOUT * (200 if self.weather == "slow" else 10)
        terms, self.sizes = self._draw_filter(terms, n)
        validators = ValidatorSet(self.weights, f, sizes=self.sizes)
        options = {"validators": validators, "deadline": deadline, **terms}
        self.world = Simulation(graph, f, seed=seed, **options)
        self.sent = defaultdict(dict)  # the honest updates, by the result that they follow
        leaders = [(self.trains + view) % n for view in range(f)]  # of the first median
        self.liars = rng.choice([leaders] * 4 + [rng.sample(range(n), f)] * 3 + [[]])
        self.silent, self._faces = rng.random() < 0.04, {}
        self.crossing = self._draw_crossing() if may_time else 0
        with patch.object(
            arithmetic, "LONG", rng.choice([0, 99, 99, 99])
        ):  # short sums are quicker
            earlier = self.liars and rng.random() < 0.02 and self._earlier_run(graph, f, options)
            self.honest = [self._add_honest(k) for k in range(n) if k not in self.liars]
            for liar in self.liars:
                self._add_liar(liar, earlier)
            self._make_weather()
            self.world.run(CALM + 6 * deadline, self.honest)
        self.world.stop()

    def __str__(self):
        world, terms = self.world, self.world.terms
        return (
            f"seed {self.seed}: {world.graph}, weights {self.weights}, liars {self.liars}, "
            f"{self.weather}, {terms.method}, fallback {terms.fallback}, trains {self.trains}"
            f"{', timed' if self.crossing else ''}"
        )

    def broken(self):
        """By name, why each promise that does not hold fails."""
        found = {}
        for name, check in PROMISES.items():
            try:
                check(self)
            except Exception as error:
                found[name] = repr(error).partition("\n")[0][:300]
        return found

    def outcomes(self):
        return [outcome for process in self.honest for outcome in process.outcomes]

    def medians(self):
        """Each round's median, with the honest updates that went into it."""
        by_round = {outcome.round: outcome for outcome in self.outcomes()}
        for number, outcome in by_round.items():
            if outcome.value.voters and outcome.value.kind != m.FIRST:
                earlier = [k for k in by_round if k < number and self.trains]
                before = by_round[max(earlier)] if earlier else None
                yield outcome, self.sent[before.value.result if before else ""]

    def first_models(self):
        models = {process.me: self.first_model(process.me) for process in self.honest}
        return [(o, models) for o in self.outcomes() if o.value.kind == m.FIRST][:1]

    def first_model(self, peer, shift=0):
        normal = np.random.default_rng([self.seed, 0 if self.pretrained else 1 + peer]).normal
        return self._model(peer, shift + 3 * normal(size=6), normal(size=2))

    def _model(self, peer, *values):
        pairs = zip("wx", values, self.dtypes, strict=True)
        model = {key: rounded(own, np.dtype(dtype)) for key, own, dtype in pairs}
        return model | {"running_var": np.float32([1 + peer / 8, 2]), "count": np.array([peer + 5])}

    def _trained(self, peer, model, step):
        normal = np.random.default_rng([self.seed, peer, 99]).normal
        old = [widen(model[key]).astype(float) for key in "wx"]
        return self._model(peer, *(own + step * normal(size=len(own)) for own in old))

    def _owner(self, sent, step, pause, rounds=None, shift=0):
        """It makes calls until the last round is decided."""

        def owner(process):
            last, first = None, self.first_model(process.me, shift)
            while (last.round + 1 if last else 0) < (rounds or self.rounds):
                yield 0.01 + self.rng.random() * pause
                if not self.trains and process.replica.ledger.round >= self.rounds:
                    return
                if self.trains and not last:
                    answer = yield m.FIRST, first
                else:
                    model = self._trained(process.me, last.result if self.trains else first, step)
                    sent[last.value.result if self.trains else ""][process.me] = model
                    answer = yield (m.MODEL if self.trains else m.MEDIAN), model
                last = answer if isinstance(answer, Outcome) else last

        return owner

    def _weights(self, graph, f):
        """Equal, or any of which `peer init` does not warn."""
        weights = tuple(self.rng.choice([1.0, 1.0, 2.0, 2.5, 4.0]) for _ in graph)
        validators = ValidatorSet(weights, f)
        sound = validators.outvote(graph) and not fault_tolerance(graph, validators, "abcdefg")[1]
        return weights if sound and self.rng.random() < 0.4 else (1.0,) * len(graph)

    def _draw_crossing(self):
        """The seconds that an update takes on a link if the liars time their sends, or else 0.

        As the promises require, f updates cross the honest peers in a third of a view's budget.
        """
        world, rng = self.world, random.Random(f"timing {self.seed}")
        relays = world.terms.method == "relay" or world.terms.fallback
        if not (self.liars and relays) or self.silent or self.weather == "slow":
            return 0
        f = len(self.liars)
        budget = world.deadline / (8 * f + 12 if world.terms.fallback else 4 * f + 4)
        hops = nx.diameter(world.graph.subgraph(set(world.graph) - set(self.liars)))
        return rng.choice([0] * 6 + [0.02, 0.3, 1, 1]) * budget / (3 * f * hops)

    def _draw_filter(self, terms, n):
        """The terms, perhaps with the filter under pds, and any sizes of the sites."""
        rng = random.Random(f"filter {self.seed}")
        if terms.get("method") == "pds" and rng.random() < 0.4:
            terms = terms | {"spectral_filter": True}
        if not terms.get("spectral_filter") or rng.random() < 0.5:
            return terms, ()
        return terms, tuple(rng.choice([1.0, 1.0, 3.0, 40.0]) for _ in range(n))

    def start_of(self, outcome):
        """The model from which a round's updates were trained, or None if there is none."""
        earlier = [one for one in self.outcomes() if one.round < outcome.round and self.trains]
        return max(earlier, key=lambda one: one.round).result if earlier else None

    def _earlier_run(self, graph, f, options):
        """The disks that a longer run of other models left, under the same keys."""
        world = Simulation(graph, f, seed=-1 - self.seed, **options)
        owner = self._owner(defaultdict(dict), 1, 0, rounds=self.rounds + 2, shift=500)
        disks = [world.add(k, owner).disk for k in graph]
        world.run(20 * TIMEOUT)
        world.stop()
        return disks

    def _add_honest(self, peer):
        rng, rough, traits = self.rng, self.weather == "rough", {}
        if rough and rng.random() < 0.3:
            traits = {"fuse": rng.randrange(3, 300), "downtime": rng.expovariate(1 / TIMEOUT)}
        start = rng.choice([0, 0, 0, 3 * TIMEOUT]) * rng.random() * rough
        owner = self._owner(self.sent, self.step, rng.choice([0, 0, 1, 3 * TIMEOUT]))
        return self.world.add(peer, owner, start, **traits)

    def _add_liar(self, peer, earlier):
        if self.crossing:
            timer = Timer(self.world, self.rng, self.first_model(peer), self.trains, self.crossing)
            self._faces[self.world.add(peer, timer.owner, faulty=True, **timer.traits)] = None
            return
        rng, copies = self.rng, 1 if self.silent else self.rng.choice([1, 1, 2])
        for face in range(copies):
            pause = 1e9 if self.silent else rng.choice([0, 0, 0, 0.6 * self.world.deadline])
            owner = self._owner(defaultdict(dict), rng.choice([self.step, 1, 1e4]), pause)
            mutates = not self.silent and (copies == 1 or rng.random() < 0.5)
            traits = Liar(self.world, rng).traits if mutates else {}
            process = self.world.add(peer, owner, faulty=True, **traits)
            self._faces[process] = face if copies == 2 else None
            if earlier:
                process.disk.ledger = earlier[peer].ledger
                process.disk.blobs.update(copy.deepcopy(earlier[peer].blobs))

    def _make_weather(self):
        world, rng, faces = self.world, self.rng, self._faces
        sides, parted = dict.fromkeys(world.graph, 0), False
        stalls, usual = rng.choice([0, 0.02, 0.1]), rng.choice([0.01, 0.3, 1])

        far = rng.choice([0.01, 0.3]) if world.terms.method == "relay" else 0.01  # between sides

        def delay(sender, receiver, kind):
            if self.weather != "rough" or world.now > CALM:
                across = sides[sender.me] != sides[receiver.me] and not faces.keys() & {
                    sender,
                    receiver,
                }
                return (far if across else 0.01) * rng.random()
            return rng.expovariate(1 / (TIMEOUT if rng.random() < stalls else usual))

        def may_link(one, other):
            if one in faces and other in faces:
                return (faces[one] or 0) == (faces[other] or 0)
            for liar, peer in [(one, other), (other, one)]:
                if liar in faces:
                    return faces[liar] in (None, sides[peer.me])
            return not parted or sides[one.me] == sides[other.me]

        def shuffle(apart):
            nonlocal parted
            parted = apart and self.weather == "rough"
            sides.update({k: rng.randrange(2) for k in sides})
            world.relink()

        world.delay, world.may_link = delay, may_link
        world.lag = usual / 2 if self.weather == "rough" else 0.002
        size = sum(array.nbytes for array in self.first_model(0).values())
        if self.crossing:
            world.bandwidth = size / self.crossing
        if self.weather == "slow":  # an update takes several timeouts to cross a link
            world.bandwidth = size / (rng.uniform(1, 4) * TIMEOUT)
        for time in [0, *(rng.random() * CALM for _ in range(rng.randrange(5)))]:
            world.at(time, shuffle, rng.random() < 0.5)
        world.at(CALM, shuffle, False)


if __name__ == "__main__":
    first, failed = int(sys.argv[1]), 0
    seeds = range(first, int(sys.argv[2]) if sys.argv[2:] else first + 1)
    for trial in map(Trial, seeds):
        if broken := trial.broken():
            failed += 1
            print(trial, broken, flush=True)
    if len(seeds) == 1:
        for process in trial.honest:
            print(
                f"peer-{process.me}:", *process.votes_log, *process.log, *process.errors, sep="\n  "
            )
    print(f"{failed} of {len(seeds)} schedules broke a promise")
    sys.exit(bool(failed))
