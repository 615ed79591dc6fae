"""Numbers as short integers, with a scale for each group of them."""

from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array

_GROUP = 512  # numbers that share a scale. Fewer would follow a layer's size better, in more bytes


def packed_size(count: int, dtype: str) -> int:
    """In bytes."""
    return -(-count // _GROUP) * (8 + np.dtype(dtype).itemsize * _GROUP)


def padded(numbers: Array, multiple: int) -> Array:
    """With zeros up to a multiple of some length. The same array if it needs none."""
    return np.pad(numbers, (0, missing)) if (missing := -len(numbers) % multiple) else numbers


def pack(numbers: Array, dtype: str, lost: Array | None = None) -> Array:
    """The bytes of the scales, and then of the integers. `lost` gets what rounding has taken."""
    groups, least = padded(numbers, _GROUP).reshape(-1, _GROUP), np.finfo(numbers.dtype).tiny
    message = np.empty(packed_size(len(numbers), dtype), np.uint8)
    peaks = np.maximum(groups.max(axis=1), -groups.min(axis=1))
    scales = (peaks / np.iinfo(dtype).max).clip(least)
    message[: 8 * len(groups)].view("<f8")[:] = scales
    whole = groups / scales[:, None]
    message[8 * len(groups) :].view(dtype)[:] = np.rint(whole, out=whole).ravel()
    if lost is not None:
        whole *= scales[:, None]
        np.subtract(numbers, whole.ravel()[: len(numbers)], out=lost)
    return message


def unpack(message: Array, count: int, dtype: str, floats: Any = np.float64) -> Array:
    """Undo `pack`, but for rounding. A hostile message can give any floats."""
    cut = 8 * -(-count // _GROUP)
    groups = message[cut:].view(dtype).reshape(-1, _GROUP).astype(floats)
    groups *= message[:cut].view("<f8").astype(floats)[:, None]
    return np.asarray(groups.ravel()[:count])
