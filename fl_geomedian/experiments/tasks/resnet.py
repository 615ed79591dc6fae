"""ResNet-20 (He et al. 2016), in its form for small images."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import nn

Norm = Callable[[int], nn.Module]


class _Block(nn.Module):
    def __init__(self, before: int, after: int, norm: Norm) -> None:
        super().__init__()
        self._stride = after // before
        self._added = after - before
        self.path = nn.Sequential(
            *_convolution(before, after, norm, self._stride),
            nn.ReLU(),
            *_convolution(after, after, norm),
        )

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        shortcut = inputs[..., :: self._stride, :: self._stride]  # The shortcut has no parameters.
        shortcut = nn.functional.pad(shortcut, (0, 0, 0, 0, 0, self._added))
        return torch.relu(self.path(inputs) + shortcut)


def _convolution(before: int, after: int, norm: Norm, stride: int = 1) -> list[nn.Module]:
    return [nn.Conv2d(before, after, 3, stride, padding=1, bias=False), norm(after)]


def resnet20(norm: Norm, shape: tuple[int, ...], classes: int) -> nn.Module:
    """Build a ResNet-20 for images with channels first."""
    if len(shape) != 3:
        raise ValueError(f"a ResNet needs inputs of shape (channels, height, width), not {shape}")
    widths = [16] * 4 + [32] * 3 + [64] * 3
    return nn.Sequential(
        *_convolution(shape[0], 16, norm),
        nn.ReLU(),
        *(_Block(before, after, norm) for before, after in pairwise(widths)),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(64, classes),
    )
