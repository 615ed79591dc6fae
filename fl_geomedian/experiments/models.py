"""Small models, each made from an input shape and a number of classes."""

import math
from collections.abc import Callable

from torch import nn

Builder = Callable[[tuple[int, ...], int], nn.Module]


def mlp(shape: tuple[int, ...], classes: int) -> nn.Module:
    """One hidden layer of 32 units."""
    return nn.Sequential(
        nn.Flatten(), nn.Linear(math.prod(shape), 32), nn.ReLU(), nn.Linear(32, classes)
    )


MODELS: dict[str, Builder] = {"mlp": mlp}
