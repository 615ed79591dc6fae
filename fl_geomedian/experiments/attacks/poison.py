"""Attacks on a client's training data."""

from fl_geomedian.checks.types import Array

LABEL_FLIP, BACKDOOR = "label-flip", "backdoor"
# Built against the validated filter: the attackers train on all clients' data, so as to be worth
# more to the model than any honest client, and poison little of it.
USEFUL_BACKDOOR = "backdoor-useful"
BACKDOORS = {BACKDOOR: 2, USEFUL_BACKDOOR: 8}  # one example in so many gets the trigger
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
    """A hostile client's batch: all labels reversed, or some examples with the trigger."""
    if attack == LABEL_FLIP:
        return inputs, classes - 1 - labels
    if every := BACKDOORS.get(attack):
        inputs, labels = inputs.copy(), labels.copy()
        inputs[::every], labels[::every] = with_trigger(inputs[::every], value), TARGET
    return inputs, labels
