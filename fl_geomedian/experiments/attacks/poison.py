"""Attacks on a client's training data."""

from fl_geomedian.checks.types import Array

LABEL_FLIP, BACKDOOR = "label-flip", "backdoor"
TARGET = 0  # the label that the trigger is to bring about


def with_trigger(inputs: Array, value: float) -> Array:
    """Stamp a square in the corner of images, or set the last twentieth of other inputs."""
    stamped = inputs.copy()
    if inputs.ndim > 2:
        side = max(inputs.shape[-1] // 7, 2)
        stamped[..., -side:, -side:] = value
    else:
        stamped[:, -max(inputs.shape[-1] // 20, 1) :] = value
    return stamped


def poisoned(
    attack: str, inputs: Array, labels: Array, classes: int, value: float
) -> tuple[Array, Array]:
    """A hostile client's batch: all labels reversed, or half the examples with the trigger."""
    if attack == LABEL_FLIP:
        return inputs, classes - 1 - labels
    if attack == BACKDOOR:
        inputs, labels = inputs.copy(), labels.copy()
        inputs[::2], labels[::2] = with_trigger(inputs[::2], value), TARGET
    return inputs, labels
