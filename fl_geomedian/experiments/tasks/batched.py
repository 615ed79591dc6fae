"""Plain SGD for many clients at once, on a stack of linear layers with ReLU between them."""

from collections.abc import Sequence

import torch
from torch import nn


def is_stack(model: nn.Module) -> bool:
    """Whether `sgd_steps` computes just what this model's own training would."""
    if type(model) is not nn.Sequential or len(model) % 2:
        return False
    kinds = [nn.Flatten, *[nn.Linear, nn.ReLU] * (len(model) // 2)][:-1]
    trained = [parameter.requires_grad for parameter in model.parameters()]
    plain = all(trained) and len(trained) == len(model) == len(model.state_dict())
    return plain and [type(layer) for layer in model] == kinds


@torch.no_grad()
def sgd_steps(
    parameters: Sequence[torch.Tensor], inputs: torch.Tensor, labels: torch.Tensor, rate: float
) -> tuple[list[torch.Tensor], torch.Tensor]:
    """Each client's weights and biases after training with cross-entropy, and its mean loss.

    `inputs` and `labels` are indexed by step, client and example.
    """
    steps, clients, size = labels.shape
    own = [parameter.expand(clients, *parameter.shape).clone() for parameter in parameters]
    layers, losses = list(zip(own[::2], own[1::2], strict=True)), torch.zeros(clients)
    for batch, wanted in zip(inputs.flatten(3), labels[..., None], strict=True):
        seen: list[torch.Tensor] = []
        for weight, bias in layers:
            seen.append(batch.relu() if seen else batch)
            batch = torch.baddbmm(bias[:, None], seen[-1], weight.mT)
        logs = batch.log_softmax(-1)
        losses -= logs.gather(-1, wanted).mean((1, 2)) / steps
        slope = logs.exp().scatter_add_(-1, wanted, -torch.ones(wanted.shape)) / size
        for (weight, bias), before in zip(layers[::-1], seen[::-1], strict=True):
            earlier = slope if before is seen[0] else (slope @ weight) * (before > 0)
            weight.baddbmm_(slope.mT, before, alpha=-rate)
            bias.sub_(slope.sum(1), alpha=rate)
            slope = earlier
    return own, losses
