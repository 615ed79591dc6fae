"""Call the user's `validation_loss` on a candidate for the next model."""

import math
from collections.abc import Callable
from logging import WARNING
from typing import Any

from fl_geomedian.aggregate.journal import Journal
from fl_geomedian.aggregate.screening import Model
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.flower.round.translation import Translation


def validation_loss(
    loss: Callable[[Any], float], api: Translation, journal: Journal, model: Model
) -> float:
    """No client can be the cause of an error here: candidates are finite, and near the median."""
    try:
        value = loss(api.to_evaluate(model))
    except Exception as error:
        raise RuntimeError(
            f"your validation_loss raised {type(error).__name__}: {quoted(error, 200)}. It gets "
            "one argument, the model as evaluate_fn gets it"
        ) from error
    try:
        number = float(value.item() if hasattr(value, "item") else value + 0.0)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"your validation_loss must return one number, not {quoted(repr(value), 200)}"
        ) from None
    if not math.isfinite(number):
        text = f"Your validation_loss returned {number}. A suspect loses its appeal when it does so"
        journal.once(WARNING, "loss", text)
    return number
