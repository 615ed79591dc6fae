"""Every entry point gives the same aggregate of the same models, or refuses them by name."""

from functools import partial

import networkx as nx
import numpy as np
import pytest

from fl_geomedian import Aggregator, geometric_median, peer_median
from tests.released.programs import at_each_peer
from tests.support.adapters import adapter, formed, turned
from tests.support.apps import Api, numbered
from tests.support.command import invoke
from tests.support.peers import network

N = 5  # The last client is malicious.


def models_with(extras, seed=0):
    """The global model and the clients'. `extras(rng, client)` adds arrays; client 0 is global."""
    rng, models = np.random.default_rng(seed), []
    for client in range(N + 1):
        step = (client > 0) * (1 + rng.normal(size=(6, 5))) * (-40 if client == N else 1)
        models.append({"w": step.astype("f4")} | extras(rng, client))
    return models[0], models[1:]


def batch_norm(rng, client):
    variance = -50 * np.ones(4) if client == N else rng.uniform(1e-3, 2e-3, 4)
    return {
        "bn.weight": rng.normal(size=4).astype("f4"),
        "bn.running_mean": rng.normal(size=4).astype("f4"),
        "bn.running_var": variance.astype("f4"),
        "bn.num_batches_tracked": np.array(7 * client),
    }


def by_position(models):
    start, clients = models
    return numbered(start.values()), [numbered(model.values()) for model in clients]


def mask(rng, client):
    return {"mask": np.triu(np.full((3, 3), -np.inf, "f4"), 1) + np.float32(client == N)}


def counters(rng, client):
    return {"steps": np.array([2**60 + client, 3]), "seen": np.array([client > 1, False])}


def complex_numbers(rng, client):
    return {"z": (rng.normal(size=4) + 1j * rng.normal(size=4)).astype("c8")}


def half_precision(rng, client):
    return {"h": rng.normal(size=8).astype("f2")}


def lora(rng, client):
    """All clients adapt the same directions, so that the rank of the result loses nothing."""
    factors = adapter(rng, 3, size=float(client > 0))
    shared = {k: v for k, v in adapter(np.random.default_rng(9), 3).items() if "lora_A" in k}
    return turned(factors | shared, rng) if client else factors | shared


MODELS = {
    "BatchNorm by name": lambda seed: models_with(batch_norm, seed),
    "BatchNorm by position": lambda seed: by_position(models_with(batch_norm, seed)),
    "mask": partial(models_with, mask),
    "counters": partial(models_with, counters),
    "complex": partial(models_with, complex_numbers),
    "half precision": partial(models_with, half_precision),
    "LoRA": partial(models_with, lora),
}


def by_function(start, models, folder, **options):
    return geometric_median(models, origin=start, exclude_statistics=True, **options).median


def by_aggregator(start, models, folder, **options):
    return Aggregator(**options).aggregate(start, models).model


def by_flower(legacy, start, models, folder, **options):
    def train(model, node):
        return models[node - 1]

    run = Api(legacy, "GeoMedian").run(start, train, nodes=N, rounds=1, **options)
    return dict(zip(start, run.arrays, strict=True))


def by_command(start, models, folder, lora=False, defence="median"):
    paths = [folder / f"{place}.npz" for place in range(N + 1)]
    for path, model in zip(paths, [start, *models], strict=True):
        np.savez(path, **model)
    flags = ["--defence", defence, "--origin", paths[0], *["--lora"] * lora]
    done = invoke("median", *paths[1:], "--output", folder / "out.npz", *flags)
    assert done.exit_code == 0, done.output
    return dict(np.load(folder / "out.npz"))


def by_simulated_peers(start, models, folder, **options):
    graph = nx.cycle_graph(N)
    return peer_median(models, graph, start=start, exclude_statistics=True, **options).median


def by_peers(method, start, models, folder, **options):
    def one_round(peer, place):
        peer.join(start)
        return peer.advance(models[place]).model

    configs = network(folder, nx.complete_graph(N))
    return at_each_peer(configs, one_round, method=method, **options)[0]


ENTRY_POINTS = {
    "geometric_median": by_function,
    "Aggregator": by_aggregator,
    "Flower": partial(by_flower, False),
    "legacy Flower": partial(by_flower, True),
    "command": by_command,
    "peer_median": by_simulated_peers,
    "relay": partial(by_peers, "relay"),
    "pds": partial(by_peers, "pds"),
}
# docs/options.md has the same table. Each entry point refuses these, with an error that names them.
REFUSED = {"peer_median": ("lora", "defence"), "pds": ("lora",)}
EVERYWHERE = pytest.mark.parametrize(
    "entry",
    [pytest.param(k, marks=[pytest.mark.slow] * (k in ("relay", "pds"))) for k in ENTRY_POINTS],
)


def expected_median(models):
    """By the definition: Weiszfeld's iteration on the parameters, and each other value's median."""
    if "q.lora_A.weight" in models[0]:
        return {"formed": weiszfeld(np.array([formed(model) for model in models]))}
    apart = {"bn.running_mean", "bn.running_var", "2", "3", "mask"}
    expected = {key: np.sort([model[key] for model in models], axis=0)[N // 2] for key in models[0]}
    keys = [key for key, v in models[0].items() if v.dtype.kind in "fc" and key not in apart]
    flat = weiszfeld(np.array([np.concatenate([m[k].ravel() for k in keys]) for m in models]))
    for key in keys:
        values, flat = np.split(flat, [models[0][key].size])
        expected[key] = values.reshape(models[0][key].shape)
    return expected


def weiszfeld(points):
    median = points.mean(axis=0, dtype=np.result_type(points, float))
    for _ in range(2000):
        weights = 1 / np.linalg.norm(points - median, axis=1)
        median = weights @ points / weights.sum()
    return median


def assert_same(result, expected, like):
    assert {k: (v.shape, v.dtype) for k, v in result.items()} == {
        k: (v.shape, v.dtype) for k, v in like.items()
    }
    result = {"formed": formed(result)} if "formed" in expected else result
    for key, values in expected.items():
        if values.dtype.kind in "biu":
            assert np.array_equal(result[key], values), key
        else:
            tolerance = 2e-3 if result[key].dtype == np.float16 else 1e-4
            np.testing.assert_allclose(result[key], values, atol=tolerance, err_msg=key)


def run_or_see_refusal(entry, start, models, folder, options):
    refused = [name for name in REFUSED.get(entry, ()) if name in options]
    if not refused:
        return ENTRY_POINTS[entry](start, models, folder, **options)
    with pytest.raises((TypeError, ValueError), match="|".join(refused)):
        ENTRY_POINTS[entry](start, models, folder, **options)
    return None


@EVERYWHERE
@pytest.mark.parametrize("kind", MODELS)
def test_the_median_is_the_same_everywhere(entry, kind, tmp_path):
    start, models = MODELS[kind](seed=1)
    options = {"lora": True} if kind == "LoRA" else {}
    result = run_or_see_refusal(entry, start, models, tmp_path, options)
    if result is not None:
        assert_same(result, expected_median(models), start)


@EVERYWHERE
@pytest.mark.parametrize("kind", MODELS)
def test_the_filter_is_the_same_everywhere(entry, kind, tmp_path):
    start, models = MODELS[kind](seed=2)
    options = {"defence": "filter"} | ({"lora": True} if kind == "LoRA" else {})
    result = run_or_see_refusal(entry, start, models, tmp_path, options)
    if result is not None:
        expected = by_function(start, models, tmp_path, **options)
        assert abs(expected["0" if "0" in start else "w"].mean() - 1) < 0.3
        assert_same(result, {"formed": formed(expected)} if kind == "LoRA" else expected, start)


@pytest.mark.parametrize("kind", ["BatchNorm by name", "BatchNorm by position"])
def test_the_function_keeps_statistics_in_the_distance_unless_asked_and_warns(kind):
    models = MODELS[kind](seed=1)[1]
    with pytest.warns(UserWarning, match=r"\[statistics-in-distance\]"):
        default = geometric_median(models).median
    chosen = geometric_median(models, exclude_statistics=False).median
    variance = list(default)[3]
    assert np.array_equal(default[variance], chosen[variance]) and default[variance].max() < 0
