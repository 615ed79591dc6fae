"""The options of local training: learning-rate schedules, changes to images, and the loss."""

import math
from collections.abc import Callable

import numpy as np
import torch

from fl_geomedian.checks.types import Array

# The share of the learning rate, by the share of the rounds that are done.
SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda _: 1.0,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "step": lambda done: 0.1 ** ((done >= 0.5) + (done >= 0.75)),
}
AUGMENTS = "none", "flip", "crop", "flip+crop"


def augmented(images: Array, how: str, rng: np.random.Generator) -> Array:
    """Mirror half of them, and shift each by up to an eighth of its height, with zeros let in."""
    if "flip" in how:
        images = np.where(rng.random((len(images), 1, 1, 1)) < 0.5, images[..., ::-1], images)
    if "crop" in how:
        (height, width), most = images.shape[2:], max(images.shape[2] // 8, 1)
        padded = np.pad(images, [(0, 0), (0, 0), (most, most), (most, most)])
        corners = zip(padded, rng.integers(2 * most + 1, size=(len(images), 2)), strict=True)
        images = np.stack([one[:, y : y + height, x : x + width] for one, (y, x) in corners])
    return images


def cross_entropy(
    model: torch.nn.Module, inputs: torch.Tensor, labels: torch.Tensor
) -> torch.Tensor:
    """The default training step."""
    return torch.nn.functional.cross_entropy(model(inputs), labels)
