"""The model and the data. Replace these with your own."""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn


def make_model() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))


def load_data(partition: int | None = None, partitions: int = 1) -> tuple[Tensor, Tensor]:
    """One client's share of the digits or, with no partition, the fifth that is held out."""
    pixels, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    held_out = len(labels) // 5
    rows = order[:held_out] if partition is None else order[held_out + partition :: partitions]
    return torch.tensor(pixels / 8 - 1).float()[rows], torch.tensor(labels)[rows]


def train(model: nn.Module, inputs: Tensor, labels: Tensor, steps: int, rate: float) -> float:
    """Take some SGD steps and return the last loss."""
    loss = torch.zeros(())
    for _ in range(steps):
        batch = torch.randperm(len(labels))[:32]
        loss = nn.functional.cross_entropy(model(inputs[batch]), labels[batch])
        gradients = torch.autograd.grad(loss, list(model.parameters()))
        for parameter, gradient in zip(model.parameters(), gradients, strict=True):
            parameter.data -= rate * gradient
    return loss.item()


def accuracy(model: nn.Module, inputs: Tensor, labels: Tensor) -> float:
    with torch.no_grad():
        return float((model(inputs).argmax(dim=1) == labels).float().mean())
