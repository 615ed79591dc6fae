"""Faults that happen without malice. A faulty site trains honestly, on a wrong setup."""

from fl_geomedian.checks.types import Array

FAULTS = WRONG_LABELS, WRONG_UNITS, WRONG_RATE = "wrong-labels", "wrong-units", "wrong-rate"
_POUNDS_PER_KILOGRAM = 2.2
_ORDER_OF_MAGNITUDE = 10.0


def misread(
    fault: str, inputs: Array, labels: Array, classes: int, strength: float | None
) -> tuple[Array, Array]:
    """Return a batch as a site with a wrong label map or wrong units reads it.

    Wrong units scale the targets of a regression, and the inputs of a classification.
    """
    if fault == WRONG_LABELS:
        return inputs, (labels + 1) % classes
    if fault == WRONG_UNITS and labels.dtype.kind == "f":
        return inputs, labels * (strength or _POUNDS_PER_KILOGRAM)
    if fault == WRONG_UNITS:
        return inputs * (strength or _ORDER_OF_MAGNITUDE), labels
    return inputs, labels


def rate_factor(fault: str, strength: float | None) -> float:
    """Return the factor by which a site's learning rate is off."""
    return (strength or _ORDER_OF_MAGNITUDE) if fault == WRONG_RATE else 1.0
