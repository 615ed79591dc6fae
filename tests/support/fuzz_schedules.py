"""Generate federations whose nodes connect late, leave, idle or lag, and check every round."""

import logging
import random
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
from flwr.app import ConfigRecord
from flwr.common import parameters_to_ndarrays
from flwr.server import SimpleClientManager

from fl_geomedian.experiments import LocalGrid
from tests.support import apps
from tests.support.problems import bound, norm

ROUNDS, SIZE = 8, 16
START = {"0": np.zeros(SIZE), "1": np.zeros(2), "2": np.array(0)}  # "1" is excluded.
ATTACKS = {
    "huge": lambda honest: np.full(SIZE, 1e200),
    "flip": lambda honest: -honest,
    "idle": lambda honest: 0 * honest,
    "nearly idle": lambda honest: 1e-4 * honest,
}


class Presence:
    """Which nodes a look at the federation finds. After `reconnect`, they return bit by bit."""

    def __init__(self, nodes):
        self.nodes, self.looks = nodes, []

    def reconnect(self, nodes, counts):
        self.nodes, self.looks = nodes, [nodes[:count] for count in counts]

    def look(self):
        return self.looks.pop(0) if self.looks else self.nodes


class MessageLoop:
    def __init__(self, strategy, presence, train, metrics):
        self.strategy, self.arrays = strategy, apps.record(START)
        self.grid = LocalGrid(apps.client_app(train, metrics), len(presence.nodes))
        self.grid.get_node_ids = presence.look

    def sample(self, number):
        sent = self.strategy.configure_train(number, self.arrays, ConfigRecord(), self.grid)
        return {message.metadata.dst_node_id: message for message in sent}

    def evaluators(self, number):
        return len(self.strategy.configure_evaluate(number, self.arrays, ConfigRecord(), self.grid))

    def train(self, number, message):
        return next(iter(self.grid.send_and_receive([message])))

    def aggregate(self, number, replies):
        self.arrays = self.strategy.aggregate_train(number, replies)[0]
        return self.arrays.to_numpy_ndarrays()


class LegacyLoop:
    def __init__(self, strategy, presence, train, metrics):
        clients = {str(node): apps._Client(node, train, metrics) for node in presence.nodes}

        class Manager(SimpleClientManager):
            def num_available(self):
                self.clients = {str(node): clients[str(node)] for node in presence.look()}
                return len(self.clients)

            def wait_for(self, num_clients, timeout=0):
                while self.num_available() < num_clients:
                    pass

        self.strategy, self.manager = strategy, Manager()
        self.parameters = strategy.initialize_parameters(self.manager)

    def sample(self, number):
        sent = self.strategy.configure_fit(number, self.parameters, self.manager)
        return {int(client.cid): (client, instruction) for client, instruction in sent}

    def evaluators(self, number):
        return len(self.strategy.configure_evaluate(number, self.parameters, self.manager))

    def train(self, number, pair):
        result = pair[0].fit(pair[1], None, 0)
        result.metrics["server-round"] = number
        return pair[0], result

    def aggregate(self, number, results):
        self.parameters = self.strategy.aggregate_fit(number, results, [])[0] or self.parameters
        return parameters_to_ndarrays(self.parameters)


@dataclass
class Federation:
    steps: dict
    examples: dict
    malicious: set
    idle: set
    options: dict

    def train(self, model, node):
        extra = -1e9 if node in self.malicious else 1
        return {"0": model["0"] + self.steps[node], "1": model["1"] + extra, "2": model["2"] + 1}

    def weights_of(self, nodes, known):
        """By the manual's rules. Nodes outside `known` count with the median size."""
        reported = sorted(self.examples[node] for node in known & nodes)
        usual = reported[(len(reported) - 1) // 2]
        sizes = np.array([self.examples[k] if k in known else usual for k in nodes], float)
        weights = {
            "equal": np.ones(len(nodes)),
            "capped": (sizes / np.median(sizes)).clip(0.5, 2),
            "reported": sizes,
        }[self.options["weighting"]]
        given = self.options.get("node_weights", {})
        weights = weights * [given.get(node, 1) for node in nodes]
        return dict(zip(nodes, weights, strict=True))


def generate(rng):
    n = int(rng.integers(5, 12))
    nodes = list(range(1, n + 1))
    common = rng.choice([0.1, 1.0])  # With little in common, idle nodes can hold the median.
    steps = {node: common + rng.normal(size=SIZE) * (1.1 - common) for node in nodes}
    malicious = set(nodes[: rng.integers(0, (n + 1) // 2)])
    attack = rng.choice(list(ATTACKS))
    steps |= {node: ATTACKS[attack](steps[node]) for node in malicious}
    options = {
        "weighting": str(rng.choice(["equal", "capped", "reported"])),
        "max_staleness": int(rng.choice([0, 1, 3])),
    }
    if rng.random() < 0.3:
        options["node_weights"] = {n: 3.0}
    examples = {node: int(rng.choice([100, 200, 1000])) for node in nodes}
    return Federation(steps, examples, malicious, malicious if "idle" in attack else set(), options)


@contextmanager
def warnings_logged():
    lines, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: lines.append(record.getMessage())
    logging.getLogger("flwr").addHandler(handler)
    try:
        with patch("fl_geomedian.flower.run.sampling.time"):
            yield lines
    finally:
        logging.getLogger("flwr").removeHandler(handler)


def check_schedule(seed):
    """Run one federation. Returns what each round showed, for tests of the generator's reach."""
    rng = np.random.default_rng(seed)
    random.seed(seed)
    federation, api = generate(rng), apps.CENTRAL[rng.integers(len(apps.CENTRAL))]
    nodes, staleness = list(federation.steps), federation.options["max_staleness"]
    needed = len(nodes) - int(rng.integers(3))
    minimum = {"min_available_clients" if api.legacy else "min_available_nodes": needed}
    strategy = api.build(START, exclude="1", **minimum, **federation.options)
    presence = Presence(nodes)
    loop = (LegacyLoop if api.legacy else MessageLoop)(
        strategy, presence, federation.train, lambda k: {"num-examples": federation.examples[k]}
    )
    lateness, outage = rng.choice([0, 0.3, 0.7]), rng.choice([0, 0.15])
    due, busy_until, silent_since, known, seen = defaultdict(dict), {}, {}, set(), []
    before = list(START.values())
    for number in range(1, ROUNDS + 1):
        online = rng.permutation(nodes)[: rng.integers(needed, len(nodes) + 1)].tolist()
        with warnings_logged() as lines:
            presence.reconnect(online, rng.integers(needed, size=rng.integers(3)))
            sample = loop.sample(number)
            assert sample.keys() == set(online), seed
            for node, instruction in sample.items():
                if busy_until.get(node, 0) >= number:
                    continue
                reply, delay = loop.train(number, instruction), 0
                if node not in federation.malicious and rng.random() < lateness:
                    delay = int(rng.integers(staleness + 1))
                if rng.random() < outage:
                    busy_until[node] = number + staleness + int(rng.integers(3))
                else:
                    busy_until[node] = number + delay
                    due[number + delay][node] = reply
            after = loop.aggregate(number, list(due[number].values()))
            presence.reconnect(online, rng.integers(needed, size=rng.integers(3)))
            assert loop.evaluators(number) == len(online), seed
        report, replied = strategy.reports[number], set(due[number])
        missing = {int(node) for node in report.dropped} - replied
        known |= replied
        silent_since = {node: r for node, r in silent_since.items() if node not in replied}
        silent_since = dict.fromkeys(missing, number) | silent_since
        awaited = {k for k in missing if staleness and silent_since[k] >= number - staleness}
        step, extra = after[0] - before[0], after[1] - before[1]
        if replied:
            weights = federation.weights_of(replied | awaited, known)
            seen.append(check_bound(federation, weights, replied, awaited, step, extra, seed))
        if "outvoted" in seen:
            break  # Nothing is promised against a majority.
        if norm(step) < 1e-2:
            seen.append(check_cause(federation, report, lines, missing, seed))
        before = after
    return seen


def check_bound(federation, weights, replied, awaited, step, extra, seed):
    bad = sum(weights[node] for node in replied & federation.malicious)
    share = bad / sum(weights[node] for node in replied)
    honest = [federation.steps[node] for node in replied - federation.malicious]
    if 2 * bad >= sum(weights[node] for node in replied | awaited) * (1 - 1e-9):
        return "outvoted"
    assert -1e-6 <= extra.min() <= extra.max() <= 1 + 1e-6, seed
    if share >= 0.5 - 1e-5:  # Only the awaited nodes keep the attackers a minority.
        assert norm(step) <= max(map(norm, honest), default=0) + 1e-6, seed
        return "held by the awaited"
    centre, reach = bound(honest, share)
    if federation.options["max_staleness"]:
        reach += (reach + max(norm(own - centre) for own in honest)) / 4
    # A step that was cut lies between zero and a point within the bound.
    fractions = np.linspace(0, 1, 1001) if awaited or not step.any() else [1]
    slack = 2e-3 * (norm(centre) + reach)
    assert any(norm(step - t * centre) <= t * reach + slack for t in fractions), seed
    return "within the bound"


def check_cause(federation, report, lines, missing, seed):
    """A round in which the model stood still has a warning, and its cause is true."""

    def names(words, nodes):
        return any(words in line and any(str(node) in line for node in nodes) for line in lines)

    assert {int(node) for node in report.idle} <= federation.idle, seed
    if any(names(words, missing) for words in ("is cut to", "needs half", "may stand still")):
        return "still for the missing"
    if missing and any("gave a good reply" in line for line in lines):
        return "still for too few"
    assert report.idle and names("zero or nearly zero", report.idle), (seed, lines)
    return "still for the idle"
