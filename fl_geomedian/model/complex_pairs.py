"""See complex numbers as pairs of real ones, which keeps every distance."""

import sys
from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import is_tensor
from fl_geomedian.checks.types import Array


def is_complex(values: Any) -> bool:
    """Whether this is an array or a tensor of complex numbers."""
    if isinstance(values, np.ndarray | np.generic):
        return values.dtype.kind == "c"
    return is_tensor(values) and bool(values.is_complex())


def as_pairs(values: Any) -> Any:
    """A complex array or tensor with one more axis, of length two. Others stay as they are."""
    if not is_complex(values):
        return values
    if is_tensor(values):
        return sys.modules["torch"].view_as_real(values.detach().resolve_conj())
    return np.asarray(values, order="C")[..., None].view(values.real.dtype)


def from_pairs(pairs: Array) -> Array:
    """Undo `as_pairs` for an array that was complex."""
    pairs = np.ascontiguousarray(pairs, np.promote_types(pairs.dtype, np.float32))
    return pairs.view(np.promote_types(pairs.dtype, np.complex64))[..., 0]
