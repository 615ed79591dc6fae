"""Aggregate a model that may hold infinity in honest use, as attention masks do.

No peer can tell from its own model whether an infinity is a mask or a fault. So the first round is
an ordinary one. Only if it leaves most peers without a vote do two more follow: one to agree on
which arrays are masks, and one in which those travel as integers, outside the distance.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import widen
from fl_geomedian.checks.types import Array
from fl_geomedian.network.peer import Node
from fl_geomedian.network.result import RoundFailed, RoundResult


def aggregate_with_masks(peer: Node, model: dict[Any, Array]) -> tuple[RoundResult, list[Any]]:
    """The result, with an array for each key, and the keys of masks. A lone array's key is None."""
    try:
        first = peer.aggregate(model.get(None, model))
        first = replace(first, median={None: first.median}) if None in model else first
        return first, []
    except RoundFailed as error:
        if type(error) is not RoundFailed or "finit" not in str(error):
            raise
        failure = error
    keys = sorted(model, key=str)
    ballot = {
        "masks": np.array([np.isinf(widen(model[key])).any() for key in keys]),
        "vote": np.zeros(1),
    }
    agreed = peer.aggregate(ballot).median["masks"]
    if masks := [key for key, is_mask in zip(keys, agreed, strict=True) if is_mask]:
        return _with_masks_apart(peer, model, masks), masks
    raise failure


def _with_masks_apart(peer: Node, model: dict[Any, Array], masks: list[Any]) -> RoundResult:
    names = {key: f"entry {key}" for key in model}
    update = {names[key]: array for key, array in model.items()}
    update |= {names[key]: _as_integers(model[key]) for key in masks}
    update["vote"] = np.array(
        [np.nan if any(np.isnan(widen(model[k])).any() for k in masks) else 0.0]
    )
    result = peer.aggregate(update)
    median = {key: result.median[name] for key, name in names.items()}
    median |= {key: _flipped(median[key]).view(model[key].dtype) for key in masks}
    return replace(result, median=median)


@dataclass(frozen=True)
class Masked:
    """For a training run, where the first model tells which arrays are masks, and their dtypes."""

    masks: dict[Any, np.dtype[Any]]

    @staticmethod
    def like(first: dict[Any, Array]) -> "Masked":
        """Those that hold infinity."""
        return Masked({key: own.dtype for key, own in first.items() if np.isinf(widen(own)).any()})

    def point(self, model: dict[Any, Array]) -> Any:
        """A model as a peer takes it. A lone array's key is None."""
        point = model | {key: _as_integers(model[key]) for key in self.masks}
        return point.get(None, point) if None not in self.masks else point

    def model(self, point: Any) -> dict[Any, Array]:
        """Undo `point`."""
        model = point if isinstance(point, dict) else {None: point}
        return model | {key: _flipped(model[key]).view(dtype) for key, dtype in self.masks.items()}


def _as_integers(mask: Array) -> Array:
    return _flipped(mask.view(f"i{mask.itemsize}"))


def _flipped(bits: Array) -> Array:
    """Turn the bits of floats into integers of the same order, or those back."""
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
