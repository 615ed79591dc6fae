"""Aggregate a model that may hold infinity in honest use, as attention masks do.

No peer can tell from its own model whether an infinity is a mask or a fault. So the first round is
an ordinary one. Only if it leaves most peers without a vote do two more follow: one to agree on
which arrays are masks, and one in which those travel as integers, outside the distance.
"""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array
from fl_geomedian.network.census import MOST_COUNTER_BYTES
from fl_geomedian.network.peer import Node
from fl_geomedian.network.result import RoundFailed, RoundResult


def aggregate_with_masks(
    peer: Node, model: dict[Any, Array], *, members: int, method: str
) -> tuple[RoundResult, list[Any]]:
    """The result, with an array for each key, and the keys of masks. A lone array's key is None."""
    first: RoundResult | RoundFailed
    try:
        first = peer.aggregate(model.get(None, model))
        first = replace(first, median={None: first.median}) if None in model else first
        if 2 * len(first.missing) < members:
            return first, []
    except RoundFailed as error:
        if type(error) is not RoundFailed or "finit" not in str(error):
            raise
        first = error
    keys = sorted(model, key=str)
    ballot = {"masks": np.array([np.isinf(model[key]).any() for key in keys]), "vote": np.zeros(1)}
    agreed = peer.aggregate(ballot).median["masks"]
    if masks := [key for key, is_mask in zip(keys, agreed, strict=True) if is_mask]:
        return _with_masks_apart(peer, model, masks, method), masks
    if isinstance(first, RoundFailed):
        raise first
    return first, []


def _with_masks_apart(
    peer: Node, model: dict[Any, Array], masks: list[Any], method: str
) -> RoundResult:
    names = {key: f"entry {key}" for key in model}
    update = {names[key]: array for key, array in model.items()}
    update |= {names[key]: _flipped(model[key].view(f"i{model[key].itemsize}")) for key in masks}
    update["vote"] = np.array([np.nan if any(np.isnan(model[k]).any() for k in masks) else 0.0])
    counted = sum(array.nbytes for array in update.values() if array.dtype.kind != "f")
    by_digest = method == "pds" and counted > MOST_COUNTER_BYTES
    if by_digest:
        for key in masks:
            digest = hashlib.sha256(model[key].tobytes()).digest()
            update[names[key]] = np.frombuffer(digest[:16], "<i8")
    result = peer.aggregate(update)
    median = {key: result.median[name] for key, name in names.items()}
    for key in masks:
        if by_digest and not np.array_equal(median[key], update[names[key]]):
            raise RoundFailed(
                f"this peer's mask {key!r} is not that of most, and the masks are too large for "
                '"pds" to carry: use the method "relay"'
            )
        median[key] = model[key] if by_digest else _flipped(median[key]).view(model[key].dtype)
    return replace(result, median=median)


def _flipped(bits: Array) -> Array:
    """Turn the bits of floats into integers of the same order, or those back."""
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)
