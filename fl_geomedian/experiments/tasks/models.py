"""Small models, each made from an input shape and a number of classes."""

import math
from collections.abc import Callable
from functools import partial

from torch import nn

from fl_geomedian.experiments.tasks.pretrained import LastBlock
from fl_geomedian.experiments.tasks.resnet import resnet20

Builder = Callable[[tuple[int, ...], int], nn.Module]


def mlp(shape: tuple[int, ...], classes: int) -> nn.Module:
    """Build a multilayer perceptron with one hidden layer of 32 units."""
    return nn.Sequential(
        nn.Flatten(), nn.Linear(math.prod(shape), 32), nn.ReLU(), nn.Linear(32, classes)
    )


def logistic(shape: tuple[int, ...], classes: int) -> nn.Module:
    """Build a multinomial logistic regression."""
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), classes))


def cnn(shape: tuple[int, ...], classes: int) -> nn.Module:
    """Build a network of two convolutions with BatchNorm, for images with channels first."""
    if len(shape) != 3:
        raise ValueError(f"the cnn needs inputs of shape (channels, height, width), not {shape}")
    blocks = [
        [nn.Conv2d(before, after, 3, stride=2, padding=1), nn.BatchNorm2d(after), nn.ReLU()]
        for before, after in [(shape[0], 8), (8, 16)]
    ]
    features = 16 * math.ceil(shape[1] / 4) * math.ceil(shape[2] / 4)
    return nn.Sequential(*blocks[0], *blocks[1], nn.Flatten(), nn.Linear(features, classes))


MODELS: dict[str, Builder] = {
    "logistic": logistic,
    "mlp": mlp,
    "cnn": cnn,
    "resnet20": partial(resnet20, nn.BatchNorm2d),
    "resnet20-gn": partial(resnet20, partial(nn.GroupNorm, 2)),
    "minilm": LastBlock,
}
