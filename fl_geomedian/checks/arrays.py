"""Read a caller's arrays and tensors, without importing torch."""

import math
import sys
from typing import Any

import numpy as np

from fl_geomedian.checks.types import Array

# NumPy has no bfloat16. Its bits are viewed as this dtype, and converted to float32 on demand.
BFLOAT16 = np.dtype([("bfloat16", np.uint16)])


def widen(values: Array) -> Array:
    """Convert bfloat16 to float32, and return any other array unchanged."""
    if values.dtype == BFLOAT16:
        return (values.view(np.uint16).astype(np.uint32) << 16).view(np.float32)
    return values


def flat_range(array: Array, start: int, stop: int) -> Array:
    """Return `array.ravel()[start:stop]`, copying no more than that range."""
    if array.ndim <= 1 or array.flags.c_contiguous or stop - start == array.size:
        return array.reshape(-1)[start:stop]
    inner = array.size // len(array)
    first, last = start // inner, (stop - 1) // inner
    if first == last:
        return flat_range(array[first], start - first * inner, stop - first * inner)
    head = flat_range(array[first], start - first * inner, inner)
    tail = flat_range(array[last], 0, stop - last * inner)
    return np.concatenate([head, array[first + 1 : last].reshape(-1), tail])


def all_finite(array: Array) -> bool:
    """Return whether every value is finite, in one pass and with bounded memory."""
    if array.dtype.kind in "biu":
        return True
    for start in range(0, array.size, 1 << 18):
        values = widen(flat_range(array, start, min(start + (1 << 18), array.size)))
        # A finite sum of squares proves that all values are finite. An infinite sum may only be an
        # overflow, so the values are then checked one by one.
        if values.dtype.itemsize >= 4 and math.isfinite(np.vdot(values, values).real):
            continue
        if not np.isfinite(values).all():
            return False
    return True


def is_tensor(value: object) -> bool:
    """Return whether a value is a torch tensor."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def as_array(value: Any, name: str) -> Array:
    """View an array, a tensor or nested numbers as a real array.

    `name` identifies the value in errors.
    """
    if isinstance(value, np.ndarray) and value.dtype == BFLOAT16:
        return value
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array: fill it, with NaN to have it left out")
    try:
        if is_tensor(value):
            torch = sys.modules["torch"]
            value = value.detach().cpu().resolve_neg()
            if value.dtype == torch.bfloat16:
                return np.asarray(value.view(torch.int16).numpy()).view(BFLOAT16)
            value = value.numpy()
        array = np.asarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} is not a dense array of numbers: {error}") from error
    if array.dtype.kind == "O" and not isinstance(value, np.ndarray | list | tuple):
        raise TypeError(f"{name} is a {type(value).__name__}, not an array, tensor or state dict")
    if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8:
        raise TypeError(f"{name} has dtype {array.dtype}; expected real numbers of up to 64 bits")
    return array


def on_accelerator(value: Any) -> bool:
    """Return whether to compute on a tensor's own device.

    Apple's "mps" is excluded, because it has no float64 for the sums.
    """
    return is_tensor(value) and value.device.type not in ("cpu", "mps") and not value.is_sparse


def outline(tensor: Any, name: str) -> Array:
    """Return an array with a tensor's shape and dtype that takes no memory, for validation."""
    scalar = sys.modules["torch"].zeros((), dtype=tensor.dtype)
    return np.broadcast_to(as_array(scalar, name), tuple(tensor.shape))
