"""The programs whose files and numbers are in `stored/4a317e8/`. Never change what they compute."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np

from fl_geomedian import geometric_median
from fl_geomedian.network import Peer
from tests.support.apps import Api
from tests.support.processes import free_ports

NODES, SAVED_AFTER, ROUNDS = 9, 4, 8
START = {"0": np.zeros((4, 6), "f4"), "1": np.zeros(3, "f4"), "2": np.array(0)}
FILTER = {"spectral_filter": True, "num_malicious_nodes": 3}
PEER_FILTER = {"method": "relay", "spectral_filter": True, "num_malicious_nodes": 1}

# Each needs one part of its file to go on: the filter's memory; the optimiser's moments and the
# state of sampling; the nodes' places, which matter when the peers stop early.
_OPTIONS = {
    "GeoMedian": FILTER,
    "Robust": {"inner": "FedAdam", "num_malicious_nodes": 1, "fraction_train": 0.7},
    "PeerGeoMedian": {"topology": nx.path_graph(NODES), "tol": 0, "max_exchanges": 4},
}
RUNS = [Api(legacy, kind) for legacy in (False, True) for kind in _OPTIONS]


def noise(shape, *seed):
    """From the one generator whose stream NumPy promises to keep."""
    return np.random.RandomState(seed).standard_normal(shape)


def step(node, number):
    """Node 1 opposes the others, 2 and 3 move as a group, and 4 is once far away."""
    honest = 0.7 * noise(27, 0) + noise(27, node, number)
    if node in (2, 3):
        return 0.7 * noise(27, 0) + 0.8 * noise(27, 99) + 0.2 * noise(27, node, number)
    return honest * (-0.6 if node == 1 else 2.5 if (node, number) == (4, 5) else 1)


def train(model, node):
    moved = step(node, int(model["2"])).astype("f4")
    weights, biases = model["0"] + moved[:24].reshape(4, 6), model["1"] + moved[24:]
    return {"0": weights, "1": biases, "2": model["2"] + 1}


def build(api, **options):
    return api.build(START, **_OPTIONS[api.kind], **options)


def serve(api, strategy, rounds=ROUNDS, **options):
    """The last model, and what each round made of each node."""
    model = api.serve(strategy, START, train, NODES, rounds, **options).model
    reports = {
        str(number): {
            name: {str(node): value for node, value in (getattr(report, name) or {}).items()}
            for name in ("distances", "shares", "kept", "reasons")
        }
        for number, report in strategy.reports.items()
    }
    return {"model": {key: values.tolist() for key, values in model.items()}, "reports": reports}


def _points(attack):
    points = noise((15, 40), 1) + noise(40, 2)
    honest = points[3:]
    points[:3] = {
        "none": points[:3],
        "far": points[:3] * [[1.6], [3], [1e6]],
        "group": honest.mean(0) + 0.9 * honest.std(0) + 0.05 * noise((3, 40), 3),
        "opposed": -0.5 * points[:3],
    }[attack]
    return points


FILTERED = {
    **{attack: (attack, {}) for attack in ("none", "far", "group", "opposed")},
    "weighted": ("group", {"weights": np.linspace(2, 1, 15)}),
    "origin": ("opposed", {"origin": noise(40, 4)}),
    "low f": ("group", {"num_malicious_nodes": 1}),
    "high f": ("opposed", {"num_malicious_nodes": 7}),
}


def filtered(case):
    attack, options = FILTERED[case]
    result = geometric_median(_points(attack), **FILTER | options)
    numbers = {name: getattr(result, name).tolist() for name in ("median", "coefficients", "kept")}
    return numbers | {"reasons": result.reasons}


def copy_network(source, folder):
    """The configs, with free ports, and keys as private as git does not keep them."""
    shutil.copytree(source, folder, dirs_exist_ok=True)
    configs, ports = sorted(folder.glob("*/peer.toml")), free_ports(4)
    for config in configs:
        text = config.read_text()
        for k, port in enumerate(ports):
            text = text.replace(f":{21300 + k}", f":{port}")
        config.write_text(text)
        config.with_name("key.pem").chmod(0o600)
    return configs


def at_each_peer(configs, work, **options):
    """What `work(peer, place)` returns at each."""

    def run(place):
        with Peer(configs[place], timeout=30, **options) as peer:
            return work(peer, place)

    with ThreadPoolExecutor(len(configs)) as pool:
        return list(pool.map(run, range(len(configs))))


def advance(peer, place, rounds, first=0.0):
    """The model that the peer joins, and each later one with its round."""
    model = peer.join({"w": np.full(27, first, "f4")})
    seen = {"joined": model["w"].tolist()}
    for number in rounds:
        result = peer.advance({"w": model["w"] + step([1, 5, 6, 7][place], number).astype("f4")})
        assert result.certified and not result.missing
        model = result.model
        seen[f"round {result.round}"] = model["w"].tolist()
    return seen
