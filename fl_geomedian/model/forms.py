"""Turn a caller's model into NumPy arrays by name, and a result back into the caller's form."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from fl_geomedian.checks.arrays import as_array, is_tensor, widen
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array
from fl_geomedian.model.complex_pairs import as_pairs, from_pairs, is_complex
from fl_geomedian.model.layout import Model
from fl_geomedian.model.points import Points, keyed_points


class Form:
    """The form of one model: a state dict, a list of arrays or one array, of NumPy or torch."""

    def __init__(self, model: Any) -> None:
        (keyed,), _, self._container = keyed_points([model])
        self._keys = {_name(key): key for key in keyed}
        self._tensors = {_name(key): value for key, value in keyed.items() if is_tensor(value)}

    def read(self, model: Any) -> Model:
        """View a model's arrays. bfloat16 becomes float32. Raises `TypeError` for anything else."""
        if self._container is None:
            items: Any = [(None, model)]
        elif isinstance(model, Mapping) and issubclass(self._container, dict):
            items = model.items()
        elif isinstance(model, list | tuple) and not issubclass(self._container, dict):
            items = enumerate(model)
        else:
            raise TypeError(f"it is a {type(model).__name__}, not a {self._container.__name__}")
        return {_name(key): _view(value, f"the array {quoted(_name(key))}") for key, value in items}

    def write(self, arrays: Model) -> Any:
        """A copy of some arrays in this form."""
        values = {self._keys.get(name, name): self._like(name, arrays[name]) for name in arrays}
        return Points(1, [], self._container).assemble(values)

    def _like(self, name: str, array: Array) -> Any:
        values = np.array(array, array.dtype.newbyteorder("="), order="C")
        like = self._tensors.get(name)
        if like is None and name not in self._keys:  # The clients have added this array.
            like = next(iter(self._tensors.values()), None)
        if like is None:
            return values
        torch = sys.modules["torch"]
        tensor = torch.from_numpy(values).to(like.device)
        was_widened = like.dtype == torch.bfloat16 and tensor.dtype == torch.float32
        return tensor.to(like.dtype) if was_widened else tensor


def _name(key: Any) -> str:
    return "array" if key is None else str(key)


def _view(value: Any, name: str) -> Array:
    real = widen(as_array(as_pairs(value), name))
    return from_pairs(real) if is_complex(value) else real
