"""Attacks on a client's training data."""

import numpy as np

from fl_geomedian.checks.types import Array

LABEL_FLIP, ERASE, BACKDOOR = "label-flip", "erase", "backdoor"
# This backdoor targets the filter's validation check. The attackers train on all clients' data and
# poison little of it, so they improve the loss more than any honest client does.
USEFUL_BACKDOOR = "backdoor-useful"
BACKDOORS = {BACKDOOR: 2, USEFUL_BACKDOOR: 8}  # Every n-th example gets the trigger.
TARGET = 0  # The label that the model should predict when it sees the trigger.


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
    """Return a Byzantine client's batch, with wrong labels or with a backdoor trigger."""
    if attack == LABEL_FLIP:
        return inputs, classes - 1 - labels
    if attack == ERASE:
        return inputs, np.where(labels == classes - 1, TARGET, labels)
    if every := BACKDOORS.get(attack):
        inputs = inputs.copy()
        labels = labels.copy()
        inputs[::every] = with_trigger(inputs[::every], value)
        labels[::every] = TARGET
    return inputs, labels
