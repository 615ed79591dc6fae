"""Quantise floats to short integers, with one scale for each group of numbers."""

from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array

# This many numbers share a scale. Smaller groups would track each layer's magnitude better, but
# need more bytes.
_GROUP = 512


def packed_size(count: int, dtype: str) -> int:
    """Return the number of bytes that `pack` produces for `count` numbers."""
    return -(-count // _GROUP) * (8 + np.dtype(dtype).itemsize * _GROUP)


def padded(numbers: Array, multiple: int) -> Array:
    """Pad with zeros to a length that `multiple` divides. Return the same array if it does."""
    missing = -len(numbers) % multiple
    return np.pad(numbers, (0, missing)) if missing else numbers


def pack(numbers: Array, dtype: str, lost: Array | None = None) -> Array:
    """Return the bytes of the scales and then the integers. `lost` receives the rounding error."""
    groups = padded(numbers, _GROUP).reshape(-1, _GROUP)
    tiny = np.finfo(numbers.dtype).tiny
    message = np.empty(packed_size(len(numbers), dtype), np.uint8)
    peaks = np.maximum(groups.max(axis=1), -groups.min(axis=1))
    scales = (peaks / np.iinfo(dtype).max).clip(tiny)
    message[: 8 * len(groups)].view("<f8")[:] = scales
    scaled = groups / scales[:, None]
    message[8 * len(groups) :].view(dtype)[:] = np.rint(scaled, out=scaled).ravel()
    if lost is not None:
        scaled *= scales[:, None]
        np.subtract(numbers, scaled.ravel()[: len(numbers)], out=lost)
    return message


def unpack(message: Array, count: int, dtype: str, floats: Any = np.float64) -> Array:
    """Invert `pack`, up to rounding. A malicious message can decode to any floats, even NaN."""
    scale_bytes = 8 * -(-count // _GROUP)
    groups = message[scale_bytes:].view(dtype).reshape(-1, _GROUP).astype(floats)
    groups *= message[:scale_bytes].view("<f8").astype(floats)[:, None]
    return np.asarray(groups.ravel()[:count])
