"""SGD and Adam for one client, on a stack of linear layers with ReLU between them.

On a small model, torch spends most of a step on dispatch. This NumPy code takes the same steps.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from fl_geomedian.checks.types import Array

_BETA_1, _BETA_2, _EPSILON = 0.9, 0.999, 1e-8  # These are the defaults of torch's Adam.


@np.errstate(all="ignore")
def fit_stack(
    parameters: Sequence[Array], batches: Iterable[tuple[Array, Array]], rate: float, adam: bool
) -> float:
    """Train the weights and biases in place, with a step for each batch. Return the mean loss."""
    vector = np.concatenate([parameter.ravel() for parameter in parameters])
    gradient, first, second = (np.zeros_like(vector) for _ in range(3))
    trained, gradients = _views(vector, parameters), _views(gradient, parameters)
    losses = []
    for step, (inputs, labels) in enumerate(batches, 1):
        losses.append(_backpropagate(trained, gradients, inputs, labels))
        if adam:
            first += (1 - _BETA_1) * (gradient - first)
            second += (1 - _BETA_2) * (gradient * gradient - second)
            scale = np.sqrt(second / (1 - _BETA_2**step)) + _EPSILON
            vector -= rate / (1 - _BETA_1**step) * first / scale
        else:
            vector -= rate * gradient
    for parameter, values in zip(parameters, trained, strict=True):
        parameter[...] = values
    return sum(losses) / len(losses)


def _views(vector: Array, parameters: Sequence[Array]) -> list[Array]:
    pieces = np.split(vector, np.cumsum([parameter.size for parameter in parameters])[:-1])
    return [piece.reshape(p.shape) for piece, p in zip(pieces, parameters, strict=True)]


def _backpropagate(
    parameters: list[Array], gradients: list[Array], inputs: Array, labels: Array
) -> float:
    """Write the gradient of a batch's mean loss into `gradients`, and return that loss."""
    values = inputs.reshape(len(inputs), -1)
    activations: list[Array] = []
    for weight, bias in zip(parameters[::2], parameters[1::2], strict=True):
        activations.append(np.maximum(values, 0) if activations else values)
        values = activations[-1] @ weight.T + bias
    loss, slope = _loss_and_slope(values, labels)
    for layer in reversed(range(len(activations))):
        np.matmul(slope.T, activations[layer], out=gradients[2 * layer])
        slope.sum(axis=0, out=gradients[2 * layer + 1])
        if layer:  # The data itself needs no gradient.
            slope = (slope @ parameters[2 * layer]) * (activations[layer] > 0)
    return loss


def _loss_and_slope(outputs: Array, labels: Array) -> tuple[float, Array]:
    """Return the mean squared error or the cross-entropy, and its gradient in the outputs."""
    size = len(labels)
    if labels.dtype.kind == "f":
        errors = outputs - labels[:, None]
        return float((errors * errors).sum()) / size, errors * (2 / size)
    shifted = outputs - outputs.max(axis=1, keepdims=True)
    slope = np.exp(shifted)
    totals = slope.sum(axis=1, keepdims=True)
    slope /= totals
    correct = np.arange(size), labels
    slope[correct] -= 1
    return float(np.log(totals).sum() - shifted[correct].sum()) / size, slope / size
