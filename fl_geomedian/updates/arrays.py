"""Take one array or tensor from a caller, without importing torch."""

import sys
from typing import Any

import numpy as np

from fl_geomedian.updates.layer import BFLOAT16
from fl_geomedian.updates.types import Array


def is_tensor(value: object) -> bool:
    """Recognise a torch tensor."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def as_array(value: Any, name: str) -> Array:
    """View an array, a tensor or nested numbers as a real array. `name` is for errors."""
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
    """Whether to work on a tensor where it lives. Apple's "mps" has no float64 to sum in."""
    return is_tensor(value) and value.device.type not in ("cpu", "mps") and not value.is_sparse


def outline(tensor: Any, name: str) -> Array:
    """An array with a tensor's shape and dtype that takes no memory, to check in its place."""
    scalar = sys.modules["torch"].zeros((), dtype=tensor.dtype)
    return np.broadcast_to(as_array(scalar, name), tuple(tensor.shape))
