"""What becomes of each array of the global model in a round."""

from collections.abc import Iterable, Mapping
from logging import WARNING
from typing import Any

import numpy as np
from flwr.common import log

from fl_geomedian.flower.options import Options
from fl_geomedian.flower.screening import Model
from fl_geomedian.updates.layer import all_finite
from fl_geomedian.updates.names import matching, statistics
from fl_geomedian.updates.types import Array


def batch_norm_statistics(model: Model) -> set[str]:
    """Find them by name or, where keys are positions, as two vectors before a scalar counter."""
    keys = list(model)
    found = statistics(keys)
    if all(key.isdecimal() for key in keys):
        for mean, variance, counter in zip(keys, keys[1:], keys[2:], strict=False):
            paired = model[mean].ndim == 1 and model[mean].shape == model[variance].shape
            if paired and model[counter].ndim == 0 and model[counter].dtype.kind == "i":
                found |= {mean, variance}
    return found


class Plan:
    """Sorts the arrays into trained and frozen, and the trained into measured and unmeasured."""

    def __init__(self, model: Model, options: Options) -> None:
        self.model = model
        self._deltas = options.deltas
        chosen = matching(model, options.trained_keys or ["*"], "trained_keys")
        self.trained = {key: values for key, values in model.items() if key in chosen}
        self.frozen = model.keys() - chosen
        self.unmeasured = batch_norm_statistics(model) | matching(model, options.exclude, "exclude")
        for key, values in self.trained.items():
            if not all_finite(values):
                raise ValueError(
                    f"the array {key!r} of the server's model is not finite, so no reply would be: "
                    "if it is a constant, leave it out of trained_keys"
                )

    @property
    def measured(self) -> list[str]:
        """The keys that count in the distance."""
        floats = [key for key, values in self.trained.items() if values.dtype.kind == "f"]
        return [key for key in floats if key not in self.unmeasured]

    @property
    def origin(self) -> Model | None:
        """The reply of a client that changed nothing. None stands for zeros."""
        return None if self._deltas else self.trained

    def apply(self, median: Model) -> Model:
        """The next model, given the median of the replies."""
        if self._deltas:
            median = {key: _added(self.model[key], change) for key, change in median.items()}
        return self.model | median

    def after_optimiser(
        self, median: Model, optimised: Mapping[str, Array], bypass: Iterable[Any]
    ) -> Model | None:
        """Take from a server optimiser only what it should change, in the model's dtypes."""
        kept = self.frozen | batch_norm_statistics(median) | matching(median, bypass, "bypass")
        model = dict(median)
        for key, like in median.items():
            if key not in kept and like.dtype.kind == "f":
                with np.errstate(over="ignore"):
                    model[key] = optimised[key].astype(like.dtype, copy=False).reshape(like.shape)
                if not all_finite(model[key]):
                    log(WARNING, "The server optimiser overflowed in %r: the model stays", key)
                    return None
        return model


def _added(values: Array, change: Array) -> Array:
    if values.dtype.kind == "b":  # booleans have no differences, so clients send their values
        return change
    with np.errstate(over="ignore"):
        return np.asarray(np.nan_to_num(values + change))
