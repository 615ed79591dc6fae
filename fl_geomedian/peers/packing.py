"""Quantise floats to short integers, with one scale for each group of numbers."""

from typing import Any

import numpy as np

from fl_geomedian.backends.choice import peer_kernels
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


def pack(numbers: Array, dtype: str, lost: Array | None = None, out: Array | None = None) -> Array:
    """Return the bytes of the scales and then the integers, in `out` if it is given.

    `lost` receives the rounding error.
    """
    groups = padded(numbers, _GROUP).reshape(-1, _GROUP)
    tiny = np.finfo(numbers.dtype).tiny
    message = np.empty(packed_size(len(numbers), dtype), np.uint8) if out is None else out
    kernels = peer_kernels(numbers)
    if kernels and lost is not None and np.dtype(dtype) == np.int16 and peer_kernels(lost):
        kernels.quantise(groups, *_parts(message, len(numbers), dtype), lost.reshape(groups.shape))
        return message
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
    scales, integers = _parts(message, count, dtype)
    groups = integers.astype(floats)
    groups *= scales.astype(floats)[:, None]
    return np.asarray(groups.ravel()[:count])


def add_unpacked(total: Array, message: Array, dtype: str) -> None:
    """Add the numbers of a message to `total`, with the same bits on every back end."""
    if len(message) != packed_size(len(total), dtype):
        raise ValueError(f"{len(message)} bytes are not a message of {len(total)} numbers")
    kernels = peer_kernels(total)
    if kernels and np.dtype(dtype) == np.int16:
        kernels.add_scaled(total.reshape(-1, _GROUP), *_parts(message, len(total), dtype))
    else:
        total += unpack(message, len(total), dtype, total.dtype)


def _parts(message: Array, count: int, dtype: str) -> tuple[Array, Array]:
    """Return views of a message's scales, and of its integers with one row for each scale."""
    scale_bytes = 8 * -(-count // _GROUP)
    return message[:scale_bytes].view("<f8"), message[scale_bytes:].view(dtype).reshape(-1, _GROUP)
