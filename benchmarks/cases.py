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
    "20x1M": (20, [(1_000_000,)]),
    "100x1M": (100, [(1_000_000,)]),
    "20x11M": (20, resnet18()),
    "1000x100k": (1000, [(100_000,)]),
    "10000x1000": (10_000, [(1000,)]),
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
