"""Call the user's `validation_loss` on a candidate for the next model."""

import math
from collections.abc import Callable
from typing import Any

from fl_geomedian.aggregate.journal import Journal
from fl_geomedian.checks.notices import Notice
from fl_geomedian.checks.quoting import quoted

LOSS_NOT_FINITE = Notice(
    "loss-not-finite",
    "Your validation_loss returned {value}, which counts as worse than any finite loss",
)


def call_loss(loss: Callable[[Any], float], candidate: Any, journal: Journal) -> float:
    """No client can be the cause of an error here: candidates are finite, and near the median."""
    try:
        value = loss(candidate)
    except Exception as error:
        raise RuntimeError(
            f"your validation_loss raised {type(error).__name__}: {quoted(error, 200)}. It gets "
            "one argument, the model: in Flower, as evaluate_fn gets it"
        ) from error
    try:
        number = float(value.item() if hasattr(value, "item") else value + 0.0)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"your validation_loss must return one number, not {quoted(repr(value), 200)}"
        ) from None
    if not math.isfinite(number):
        journal.say(LOSS_NOT_FINITE, value=number)
    return number
