"""A checkpoint of any format, as named arrays that are read range by range."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import BFLOAT16, as_array, flat_range, is_tensor, widen
from fl_geomedian.checks.types import Array

_CHUNK = 1 << 18
_LARGEST_BFLOAT16 = float.fromhex("0x1.fep127")


@dataclass(frozen=True)
class Stored:
    """One array. `read(start, stop)` gives a range of it in C order, as values of `dtype`.

    A complex array is seen as pairs of reals: `dtype` is that of a part, and `size` counts parts.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int, int], Array]
    is_complex: bool = False

    @staticmethod
    def of(value: Any, name: str) -> "Stored":
        """View an array, a tensor or plain numbers. `name` is for errors."""
        if is_tensor(value) and value.is_complex():
            value = value.detach().resolve_conj().resolve_neg().numpy()
        if isinstance(value, np.ndarray) and value.dtype.kind == "c":
            whole, part = value.dtype.newbyteorder("="), as_array(value.real, name).dtype

            def pairs(start: int, stop: int) -> Array:
                values = flat_range(value, start // 2, (stop + 1) // 2).astype(whole)
                return np.asarray(values.view(values.real.dtype)[start % 2 :][: stop - start])

            return Stored(value.shape, part.newbyteorder("="), pairs, is_complex=True)
        array = as_array(value, name)
        dtype = array.dtype.newbyteorder("=")
        return Stored(
            array.shape, dtype, lambda a, b: flat_range(array, a, b).astype(dtype, copy=False)
        )

    @property
    def size(self) -> int:
        """How many real numbers it holds."""
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def nbytes(self) -> int:
        """Its length in a file."""
        return self.size * self.dtype.itemsize

    @property
    def is_float(self) -> bool:
        """Whether it holds anything but integers or booleans."""
        return self.dtype.kind not in "biu"

    def holding(self, values: Array) -> "Stored":
        """An array like this one with other values, laid out as by `raw`. Floats stay floats."""
        flat, dtype = values.reshape(-1), self.dtype if self.is_float else values.dtype
        return replace(self, dtype=dtype, read=lambda start, stop: rounded(flat[start:stop], dtype))

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """The values of a range, by default all, about a megabyte at a time."""
        stop = self.size if stop is None else stop
        for left in range(start, stop, _CHUNK):
            yield self.read(left, min(left + _CHUNK, stop))

    def raw(self) -> Array:
        """A copy of all values, with a last axis for the two parts of a complex number."""
        flat = np.empty(self.size, self.dtype)
        for number, chunk in enumerate(self.chunks()):
            flat[number * _CHUNK :][: len(chunk)] = chunk
        return flat.reshape(self.shape + (2,) * self.is_complex)

    def array(self) -> Array:
        """A copy for NumPy, to which bfloat16 is float32."""
        values = widen(self.raw())
        if self.is_complex:
            return np.asarray(values.view(f"c{2 * values.itemsize}")[..., 0])
        return np.asarray(values)


def rounded(values: Array, dtype: np.dtype[Any]) -> Array:
    """Flat values in another dtype. Finite ones stay finite."""
    if values.dtype == dtype or dtype.kind in "biu":
        return values.astype(dtype, copy=False)
    values = widen(values)
    largest = np.float64(_LARGEST_BFLOAT16 if dtype == BFLOAT16 else np.finfo(dtype).max)
    values = np.where(np.isinf(values), values, np.clip(values, -largest, largest))
    if dtype != BFLOAT16:
        return values.astype(dtype)
    bits = values.astype(np.float32).view(np.uint32)
    nearest_even = (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16
    return np.asarray(nearest_even.astype(np.uint16).view(BFLOAT16))


Arrays = Mapping[Any, Stored]  # a single array has the key None
Companion = Path | bytes  # a file to copy, or its content


@dataclass(frozen=True)
class Extras:
    """What a checkpoint holds beside its arrays. Formats keep the parts that they have room for."""

    metadata: dict[str, str] = field(default_factory=dict)  # of a safetensors header
    versions: dict[str, Any] = field(default_factory=dict)  # a torch state dict's `_metadata`
    place: tuple[Any, ...] = ()  # the keys that lead to the model in a training checkpoint
    beside: dict[str, Any] = field(default_factory=dict)  # its other entries; Foreign if not plain
    index: str | None = None  # the name of a folder's index
    index_metadata: dict[str, Any] = field(default_factory=dict)
    shards: dict[str, str] = field(default_factory=dict)  # the file of each key in a folder
    companions: dict[str, Companion] = field(default_factory=dict)  # config.json and the like
    unread: tuple[str, ...] = ()  # a folder's other files and subfolders


@dataclass(frozen=True)
class Checkpoint:
    """Arrays whose shapes and dtypes can be checked before any is unpacked."""

    arrays: Arrays
    extras: Extras = field(default_factory=Extras)
    files: tuple[Path, ...] = ()  # that hold the arrays
    notes: tuple[str, ...] = ()
    unpack: Callable[[], object] = lambda: None  # raises if packed data is corrupt

    def load(self) -> Any:
        """A NumPy array, or a dict of them."""
        loaded = {key: stored.array() for key, stored in self.arrays.items()}
        return loaded.get(None, loaded)
