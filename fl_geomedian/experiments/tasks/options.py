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


def mean_loss(outputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    """Return the cross-entropy, or the mean squared error if the labels are not integers."""
    if labels.is_floating_point():
        return torch.nn.functional.mse_loss(outputs.reshape(labels.shape), labels)
    return torch.nn.functional.cross_entropy(outputs, labels)


def default_step(
    model: torch.nn.Module, inputs: torch.Tensor, labels: torch.Tensor
) -> torch.Tensor:
    """Return the loss of a batch. This is the default training step."""
    return mean_loss(model(inputs), labels)


def accuracy(outputs: torch.Tensor, labels: Array) -> float:
    """Return the fraction of correct predictions. For a regression, return R², or at least zero."""
    if labels.dtype.kind != "f":
        return float(np.mean(outputs.numpy().argmax(axis=1) == labels))
    explained = 1 - float(mean_loss(outputs, torch.as_tensor(labels))) / (float(labels.var()) or 1)
    return explained if explained > 0 else 0.0
