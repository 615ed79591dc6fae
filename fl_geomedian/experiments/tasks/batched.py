"""Plain SGD for many clients at once, on a stack of linear layers with ReLU between them."""

from collections.abc import Sequence

import torch
from torch import nn


def is_stack(model: nn.Module) -> bool:
    """Return whether the model is a plain stack of layers that `sgd_steps` can train exactly."""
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
    """Train many clients with cross-entropy at once, using a hand-written backward pass.

    `inputs` and `labels` are indexed by step, client and example. The result is the trained weights
    and biases, each with a leading axis for the clients, and each client's mean loss.
    """
    steps, clients, size = labels.shape
    trained = [parameter.expand(clients, *parameter.shape).clone() for parameter in parameters]
    layers = list(zip(trained[::2], trained[1::2], strict=True))
    losses = torch.zeros(clients)
    for batch, targets in zip(inputs.flatten(3), labels[..., None], strict=True):
        activations: list[torch.Tensor] = []
        for weight, bias in layers:
            activations.append(batch.relu() if activations else batch)
            batch = torch.baddbmm(bias[:, None], activations[-1], weight.mT)
        log_probabilities = batch.log_softmax(-1)
        losses -= log_probabilities.gather(-1, targets).mean((1, 2)) / steps
        gradient = log_probabilities.exp()
        gradient = gradient.scatter_add_(-1, targets, -torch.ones(targets.shape)) / size
        for (weight, bias), layer_input in zip(layers[::-1], activations[::-1], strict=True):
            input_gradient = gradient
            if layer_input is not activations[0]:  # The data itself needs no gradient.
                input_gradient = (gradient @ weight) * (layer_input > 0)
            weight.baddbmm_(gradient.mT, layer_input, alpha=-rate)
            bias.sub_(gradient.sum(1), alpha=rate)
            gradient = input_gradient
    return trained, losses
