"""The shapes and the data that the speed benchmarks share."""

import math

import numpy as np


def resnet18():
    """The shapes of ResNet-18's 62 parameter arrays, for ten classes."""
    shapes, before = [(64, 3, 7, 7), (64,), (64,)], 64
    for width in (64, 64, 128, 128, 256, 256, 512, 512):
        for kernel in [(before, 3, 3), (width, 3, 3)] + [(before, 1, 1)] * (before != width):
            shapes += [(width, *kernel), (width,), (width,)]
        before = width
    return [*shapes, (10, 512), (10,)]


SHAPES = {
    "20x1M": (20, [(1000, 1000)]),
    "100x1M": (100, [(1000, 1000)]),
    "20x11M": (20, resnet18()),
    "1000x100k": (1000, [(100, 1000)]),
    "10000x1000": (10_000, [(10, 100)]),
    "1Mx3": (1_000_000, [(3,)]),
}


def clean(name):
    """Standard normal float32 updates, one a row."""
    n, layers = SHAPES[name]
    d = sum(math.prod(shape) for shape in layers)
    return np.random.default_rng(0).standard_normal((n, d), dtype=np.float32)


def as_layers(vector, layers):
    ends = np.cumsum([math.prod(shape) for shape in layers])[:-1]
    parts = np.split(vector, ends)
    return {f"layer{k}": part.reshape(layers[k]) for k, part in enumerate(parts)}


def wide(shape, classes):
    """A perceptron of about a million parameters on digits."""
    from torch import nn

    hidden = 1_000_000 // (math.prod(shape) + classes + 1)
    return nn.Sequential(
        nn.Flatten(), nn.Linear(math.prod(shape), hidden), nn.ReLU(), nn.Linear(hidden, classes)
    )


def trained():
    """The models of 20 clients in the fourth round of a run on digits, split by Dirichlet 0.5."""
    from fl_geomedian.experiments.config import RunConfig
    from fl_geomedian.experiments.engines.run import run
    from fl_geomedian.experiments.tasks.training import trainer_for
    from fl_geomedian.flower.messages.records import to_record

    config = RunConfig(model="cases:wide", rounds=3, learning_rate=0.01)
    model, trainer = to_record(run(config).model), trainer_for(config)
    replies = [
        trainer.train(model, client, 4)["arrays"].to_numpy_ndarrays() for client in range(20)
    ]
    return np.array([np.concatenate([layer.ravel() for layer in reply]) for reply in replies])


def _alie(points, f):
    points[:f] = points[f:].mean(axis=0) - 1.5 * points[f:].std(axis=0)


def _far(points, f):
    points[:f] = 1e30


def _central(points, f):
    points[:f] = points[f:].mean(axis=0)


def _last_nan(points, f):
    points[:f, -1] = np.nan


def _decoys(points, f):
    """Central in every column but the last, so that the solver's first anchor is far."""
    _central(points, f)
    points[:f, -1] = np.geomspace(1e6, 1e38, f)


def _tiny(points, f):
    points[:f] *= np.float32(1e-42)


def _nested(points, f):
    """A group that holds the median, and differs in two columns at every scale that float32 has."""
    _central(points, f)
    sizes = np.geomspace(1, 1e-44, f)[:, None]
    points[:f, -2:] = sizes * np.random.default_rng(0).normal(size=(f, 2))


def _everything(points, f):
    """A nested group, with a late NaN and decoys that look more central than it."""
    _nested(points, f)
    points[f // 2 : f, :-2] += 0.05 * points[-1, :-2]
    points[: f // 2, -1] = np.geomspace(1e6, 1e38, f // 2)
    points[0, -1] = np.nan


# Each makes the first fifth of the rows hostile, in place. The last four aim at this solver's time.
HOSTILE = {
    "clean": lambda points, f: None,
    "ALIE": _alie,
    "1e30": _far,
    "1e-42": _tiny,
    "on the mean": _central,
    "late NaN": _last_nan,
    "decoys": _decoys,
    "nested": _nested,
    "all at once": _everything,
}


def minorities(points):
    """For each kind of data, the rows that stand in for the first fifth of `points`."""
    f, found = len(points) // 5, {}
    honest = points[:f].copy()
    for kind, attack in HOSTILE.items():
        attack(points, f)
        found[kind], points[:f] = points[:f].copy(), honest
    return found
