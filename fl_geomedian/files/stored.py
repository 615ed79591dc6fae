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
    """One stored array. `read(start, stop)` returns a range of it in C order, as `dtype`.

    A complex array is treated as pairs of reals: `dtype` is that of the real part, and `size`
    counts both parts.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int, int], Array]
    is_complex: bool = False

    @staticmethod
    def of(value: Any, name: str) -> "Stored":
        """Wrap an array, a tensor or plain numbers. `name` identifies the value in errors."""
        if is_tensor(value) and value.is_complex():
            value = value.detach().resolve_conj().resolve_neg().numpy()
        if isinstance(value, np.ndarray) and value.dtype.kind == "c":
            complex_dtype = value.dtype.newbyteorder("=")
            part = as_array(value.real, name).dtype

            def pairs(start: int, stop: int) -> Array:
                values = flat_range(value, start // 2, (stop + 1) // 2).astype(complex_dtype)
                return np.asarray(values.view(values.real.dtype)[start % 2 :][: stop - start])

            return Stored(value.shape, part.newbyteorder("="), pairs, is_complex=True)
        array = as_array(value, name)
        dtype = array.dtype.newbyteorder("=")
        return Stored(
            array.shape, dtype, lambda a, b: flat_range(array, a, b).astype(dtype, copy=False)
        )

    @property
    def size(self) -> int:
        """The number of real values in the array."""
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def nbytes(self) -> int:
        """The number of bytes that the array takes in a file."""
        return self.size * self.dtype.itemsize

    @property
    def is_float(self) -> bool:
        """Whether the array holds real or complex floating-point values."""
        return self.dtype.kind not in "biu"

    def holding(self, values: Array) -> "Stored":
        """Return an array of this shape that holds `values`, which are laid out as by `raw`.

        A floating-point array keeps its dtype, and any other takes the dtype of `values`.
        """
        flat = values.reshape(-1)
        dtype = self.dtype if self.is_float else values.dtype
        return replace(self, dtype=dtype, read=lambda start, stop: rounded(flat[start:stop], dtype))

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """Yield the values of a range, by default the whole array, about a megabyte at a time."""
        stop = self.size if stop is None else stop
        for left in range(start, stop, _CHUNK):
            yield self.read(left, min(left + _CHUNK, stop))

    def raw(self) -> Array:
        """Return a copy of all values. A complex array gets a last axis of length two."""
        flat = np.empty(self.size, self.dtype)
        for number, chunk in enumerate(self.chunks()):
            flat[number * _CHUNK :][: len(chunk)] = chunk
        return flat.reshape(self.shape + (2,) * self.is_complex)

    def array(self) -> Array:
        """Return a copy as an ordinary NumPy array, with bfloat16 converted to float32."""
        values = widen(self.raw())
        if self.is_complex:
            return np.asarray(values.view(f"c{2 * values.itemsize}")[..., 0])
        return np.asarray(values)


def rounded(values: Array, dtype: np.dtype[Any]) -> Array:
    """Convert flat values to another dtype. Finite values are clipped so that they stay finite."""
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


Arrays = Mapping[Any, Stored]  # A file with a single unnamed array uses the key None.
Companion = Path | bytes  # A file beside the weights, given by its path or its content.


@dataclass(frozen=True)
class Extras:
    """Everything that a checkpoint holds besides its arrays. Each format can store only a part.

    Attributes
    ----------
    metadata
        The metadata in a safetensors header.
    versions
        The `_metadata` of a torch state dict, which holds the versions of its modules.
    place
        The keys that lead to the model in a training checkpoint.
    beside
        A training checkpoint's other entries. An entry that is not plain data is `Foreign`.
    index, index_metadata
        The file name of a folder's index, and the metadata in it.
    shards
        The file that holds each key in a folder.
    companions
        The files beside the weights, such as config.json.
    unread
        A folder's other files and subfolders.
    """

    metadata: dict[str, str] = field(default_factory=dict)
    versions: dict[str, Any] = field(default_factory=dict)
    place: tuple[Any, ...] = ()
    beside: dict[str, Any] = field(default_factory=dict)
    index: str | None = None
    index_metadata: dict[str, Any] = field(default_factory=dict)
    shards: dict[str, str] = field(default_factory=dict)
    companions: dict[str, Companion] = field(default_factory=dict)
    unread: tuple[str, ...] = ()


@dataclass(frozen=True)
class Checkpoint:
    """An open checkpoint, whose shapes and dtypes can be checked before any array is read."""

    arrays: Arrays
    extras: Extras = field(default_factory=Extras)
    files: tuple[Path, ...] = ()  # The files that hold the arrays.
    notes: tuple[str, ...] = ()
    unpack: Callable[[], object] = lambda: None  # This raises if compressed data is corrupt.

    def load(self) -> Any:
        """Read everything into memory, as a NumPy array or a dict of them."""
        loaded = {key: stored.array() for key, stored in self.arrays.items()}
        return loaded.get(None, loaded)
