"""Numbers as short integers, with a scale for each group of them."""

import numpy as np

from fl_geomedian.checks.types import Array, Floats

_GROUP = 512  # numbers that share a scale. Fewer would follow a layer's size better, in more bytes


def packed_size(count: int, dtype: str) -> int:
    """In bytes."""
    return -(-count // _GROUP) * (8 + np.dtype(dtype).itemsize * _GROUP)


def pack(numbers: Floats, dtype: str) -> Array:
    """The bytes of the scales, and then of the integers."""
    groups = np.pad(numbers, (0, -len(numbers) % _GROUP)).reshape(-1, _GROUP)
    scales = np.maximum(groups.max(axis=1), -groups.min(axis=1)).clip(1e-300) / np.iinfo(dtype).max
    groups /= scales[:, None]
    whole = np.rint(groups, out=groups).astype(dtype)
    return np.concatenate([scales.astype("<f8").view(np.uint8), whole.ravel().view(np.uint8)])


def unpack(message: Array, count: int, dtype: str) -> Floats:
    """Undo `pack`, but for rounding. A hostile message can give any floats."""
    cut = 8 * -(-count // _GROUP)
    groups = message[cut:].view(dtype).reshape(-1, _GROUP) * message[:cut].view("<f8")[:, None]
    return np.asarray(groups.ravel()[:count])
