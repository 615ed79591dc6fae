"""A view of tensors that stay on their accelerator."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch

from fl_geomedian.checks.types import Array, Floats, Indices, Mask
from fl_geomedian.model.layer import Layer


def to_host(tensor: torch.Tensor) -> Array:
    """Copy a tensor to the host. All data that leaves a device goes through this function."""
    return tensor.cpu().numpy()


class DeviceLayer(Layer):
    """A layer whose rows are tensors. Its `read` methods copy values to the host."""

    on_device = True

    def __init__(self, tensors: Sequence[torch.Tensor], dtype: np.dtype[Any]) -> None:
        self.tensors = [tensor.detach().reshape(-1) for tensor in tensors]
        self.rows, self.size, self.dtype = [], tensors[0].numel(), dtype
        self.device = tensors[0].device

    @cached_property
    def working_dtype(self) -> np.dtype[Any]:
        narrow = all(t.itemsize <= (4 if t.is_floating_point() else 2) for t in self.tensors)
        return np.dtype(np.float32 if narrow else np.float64)

    def extended(self, row: Any) -> Layer:
        if row is None:
            row = torch.zeros((), device=self.device).expand(self.size)
        return DeviceLayer([*self.tensors, torch.as_tensor(row, device=self.device)], self.dtype)

    def block(self, rows: Indices, start: int, stop: int, dtype: torch.dtype) -> torch.Tensor:
        """Copy a range of columns of some rows into a matrix on the device."""
        parts = [self.tensors[row][start:stop] for row in rows]
        return torch.stack([part.to(self.device, dtype) for part in parts])

    def read(self, rows: Indices, start: int, stop: int, dtype: Any = np.float64) -> Array:
        return to_host(self.block(rows, start, stop, torch.float64)).astype(dtype, copy=False)

    def read_row(self, row: int, start: int, stop: int) -> Floats:
        return np.asarray(self.read(np.array([row]), start, stop)[0])

    def finite(self, rows: Indices) -> Mask:
        checks = [self.tensors[row].isfinite().all().to(self.device) for row in rows]
        return to_host(torch.stack(checks)) if checks else np.zeros(0, bool)
