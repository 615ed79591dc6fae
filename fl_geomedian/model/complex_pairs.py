"""See complex numbers as pairs of real ones, which keeps every distance."""

import numpy as np

from fl_geomedian.checks.types import Array


def as_pairs(values: Array) -> Array:
    """A complex array with one more axis, of length two. Other arrays come back as they are."""
    if values.dtype.kind != "c":
        return values
    return np.asarray(values, order="C")[..., None].view(values.real.dtype)


def from_pairs(pairs: Array) -> Array:
    """Undo `as_pairs` for an array that was complex."""
    pairs = np.ascontiguousarray(pairs, np.promote_types(pairs.dtype, np.float32))
    return pairs.view(np.promote_types(pairs.dtype, np.complex64))[..., 0]
