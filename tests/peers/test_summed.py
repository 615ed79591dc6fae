"""PDS on sketches, and its certificate, against the central solver."""

from functools import cache, partial

import networkx as nx
import numpy as np
import pytest
from scipy.special import softmax
from sklearn.datasets import load_digits

from fl_geomedian import geometric_median
from fl_geomedian.peers import certificate, make_graph
from fl_geomedian.peers.topology import Topology
from fl_geomedian.peers.tree import spanning_tree
from tests.support.in_turns import sums_in_turns
from tests.support.problems import norm, spread

D = 20_000


def cloud(n=8):
    """With heavy tails, a few shared directions and an offset, as updates have."""
    rng = np.random.default_rng(n)
    shared = rng.normal(size=(n, 3)) @ rng.normal(size=(3, D))
    return (rng.standard_t(3, (n, D)) + shared + 3 * rng.normal(size=D)) * rng.lognormal(size=D)


@cache
def trained():
    """Five SGD steps of an MLP on the digits, by 8 peers that each have a few of the classes."""
    pixels, labels = load_digits(return_X_y=True)
    rng, updates = np.random.default_rng(0), []
    start = rng.normal(0, 0.1, (64, 300)), rng.normal(0, 0.1, (300, 10))
    for shard in np.array_split(np.argsort(labels + rng.normal(size=len(labels))), 8):
        first, second = start
        for batch in rng.choice(shard, (5, 32)):
            hidden = np.maximum((inputs := pixels[batch] / 16) @ first, 0)
            errors = (softmax(hidden @ second, axis=1) - np.eye(10)[labels[batch]]) / 32
            first = first - 0.1 * inputs.T @ (errors @ second.T * (hidden > 0))
            second = second - 0.1 * hidden.T @ errors
        updates.append(np.concatenate([first - start[0], second - start[1]], axis=None))
    return np.array(updates)


def with_first(points, rows):
    return np.vstack([rows, points[len(rows) :]])


def pulled(points, strength):
    """The others pull the first point with this many votes: up to one, the median lies on it."""
    centre, way = geometric_median(points[1:], tol=1e-12).median, points[0] - points.mean(axis=0)
    low, high = 0.0, 1.0
    for _ in range(40):
        offsets = points[1:] - (first := centre + (middle := (low + high) / 2) * way)
        pull = norm((offsets / np.linalg.norm(offsets, axis=1)[:, None]).sum(axis=0))
        low, high = (middle, high) if pull < strength else (low, middle)
    return with_first(points, [first])


CASES = {
    "clean": lambda p: p,
    "colluders": lambda p: with_first(p, [p.mean(axis=0) - 0.5 * p.std(axis=0)] * 3),
    "1e30": lambda p: with_first(p, np.full_like(p[:3], 1e30)),
    "1e300": lambda p: with_first(p, 1e300 * np.eye(*p[:3].shape)),
    "most are equal": lambda p: with_first(p, [p[0]] * 5),
    "far from the start": lambda p: p + 1e5,
    **{f"pull {s}": partial(pulled, strength=s) for s in (0.5, 0.997, 1.003, 1.05)},
}


def assert_on_the_median(points, topology="ring", seed=""):
    means, converged, _ = sums_in_turns(points, make_graph(topology, 8), seed=seed)
    median = geometric_median(points.astype(float), tol=1e-12).median
    assert converged and len({mean.tobytes() for mean in means}) == 1
    rounding = max(np.finfo(points.dtype).eps / 2, 1e-12) * norm(median)
    assert norm(means[0] - median) <= 1e-5 * spread(points, median) + rounding


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_all_peers_end_on_the_central_median(case):
    assert_on_the_median(CASES[case](cloud()))


@pytest.mark.parametrize(
    ("topology", "pull", "seed"),
    [
        ("complete", 1.05, ""),
        ("random-regular", 1.003, ""),
        ("star", 1.0003, "1"),
        ("grid", 1.001, "2"),
    ],
)
def test_the_distance_from_a_near_point_settles_too(topology, pull, seed):
    assert_on_the_median(pulled(cloud(), pull), topology, seed)


@pytest.mark.parametrize("case", [c for c in CASES if c not in ("1e300", "far from the start")])
@pytest.mark.slow
def test_and_on_real_updates_in_float32(case):
    assert_on_the_median(CASES[case](trained()).astype(np.float32))


@pytest.mark.parametrize("graph", [nx.star_graph(4), nx.path_graph(5), nx.complete_graph(5)])
def test_weights_and_several_chunks(graph):
    points, weights = np.tile(cloud(5), 14), np.array([1, 2, 0, 1.5, 1])
    means, converged, wires = sums_in_turns(points, graph, weights)
    median = geometric_median(points, weights, tol=1e-12).median
    assert converged and norm(means[0] - median) <= 1e-5 * spread(points, median)
    assert np.mean([wire.sent.total() for wire in wires]) <= 4 * 4 * points.shape[1]


def test_no_peer_of_a_complete_graph_has_many_children():
    parents, depths = spanning_tree(Topology(nx.complete_graph(15)))
    assert max(np.bincount([parents[k] for k in parents if depths[k]])) == 2
    assert max(depths.values()) == 3


@pytest.mark.parametrize("ones", [[7], [0, 4096], [5, 6, 200_000], range(0, 300_000, 4096)])
def test_a_sketch_keeps_the_length_of_sparse_vectors(ones):
    vector = np.zeros(300_000)
    vector[list(ones)] = 1e200
    for seed in "abcdefgh":
        blocks = np.split(vector.copy(), [certificate.BLOCK, 2 * certificate.BLOCK])
        length, peak, sketch = certificate.measure(blocks, seed)
        assert (length, peak) == pytest.approx((1e200 * len(ones) ** 0.5, 1e200))
        assert norm(sketch) == pytest.approx(1, abs=0.05)


def test_a_liars_sketch_counts_as_one_vote_however_long():
    honest = np.tile(np.eye(1, certificate.SKETCH), (3, 1))  # a far result: all point one way
    for distance in (0.0, 1.0):
        sketches, distances = np.vstack([honest, -3 * honest[0]]), np.array([1, 1, 1, distance])
        assert certificate.residual(distances, sketches, np.ones(4), 1e-6, 0) > 0.48
