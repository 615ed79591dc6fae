"""The options of local training: learning-rate schedules, data augmentation and the loss."""

import math
from collections.abc import Callable

import numpy as np
import torch

from fl_geomedian.checks.types import Array

# A schedule maps the fraction of rounds that are done to a factor on the learning rate.
SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda _: 1.0,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "step": lambda done: 0.1 ** ((done >= 0.5) + (done >= 0.75)),
}
AUGMENTS = "none", "flip", "crop", "flip+crop"


def augmented(images: Array, how: str, rng: np.random.Generator) -> Array:
    """Mirror images at random, and shift them by up to an eighth, padding with zeros."""
    if "flip" in how:
        images = np.where(rng.random((len(images), 1, 1, 1)) < 0.5, images[..., ::-1], images)
    if "crop" in how:
        height, width = images.shape[2:]
        margin = max(height // 8, 1)
        padded = np.pad(images, [(0, 0), (0, 0), (margin, margin), (margin, margin)])
        corners = zip(padded, rng.integers(2 * margin + 1, size=(len(images), 2)), strict=True)
        images = np.stack([image[:, y : y + height, x : x + width] for image, (y, x) in corners])
    return images


def cross_entropy(
    model: torch.nn.Module, inputs: torch.Tensor, labels: torch.Tensor
) -> torch.Tensor:
    """Return the cross-entropy of a batch. This is the default training step."""
    return torch.nn.functional.cross_entropy(model(inputs), labels)
