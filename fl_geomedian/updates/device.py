"""Tensors on an accelerator, worked on where they live. Only sums over columns reach the host."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch

from fl_geomedian.checks.types import Array, Floats, Indices, Mask
from fl_geomedian.updates.frame import Frame
from fl_geomedian.updates.layer import Layer
from fl_geomedian.updates.vectors import Tile, Vectors
from fl_geomedian.updates.weights import TIE

_TILE = 1 << 23  # large, since each operation on a device has a fixed cost


def _to_host(tensor: torch.Tensor) -> Array:
    return tensor.cpu().numpy()


class DeviceLayer(Layer):
    """A layer whose rows are tensors. What `Layer` reads, this copies to the host."""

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
        """A range of columns of some rows, on the device."""
        parts = [self.tensors[row][start:stop] for row in rows]
        return torch.stack([part.to(self.device, dtype) for part in parts])

    def read(self, rows: Indices, start: int, stop: int, dtype: Any = np.float64) -> Array:
        return _to_host(self.block(rows, start, stop, torch.float64)).astype(dtype, copy=False)

    def read_row(self, row: int, start: int, stop: int) -> Floats:
        return np.asarray(self.read(np.array([row]), start, stop)[0])

    def finite(self, rows: Indices) -> Mask:
        checks = [self.tensors[row].isfinite().all().to(self.device) for row in rows]
        return _to_host(torch.stack(checks)) if checks else np.zeros(0, bool)


class DeviceFrame(Frame):
    """The two passes, and the survey that may come before them."""

    def peaks(self) -> Floats:
        peaks = self._zeros(self.vectors.n)
        for _, block, _ in self._blocks():
            peaks = torch.maximum(peaks, block.abs().amax(dim=1).to(peaks.device))
        return _to_host(peaks)

    def gram(self, dtype: Any) -> Floats:
        total = self._zeros(self.vectors.n, self.vectors.n)
        for _, block, _ in self._blocks():
            # A device may sum a whole tile in one chain, too long for float32.
            strips = block.to(torch.float32 if dtype == np.float32 else torch.float64)
            strips = torch.nn.functional.pad(strips, (0, -block.shape[1] % 4096))
            strips = strips.reshape(len(block), -1, 4096).transpose(0, 1)
            total += (strips @ strips.mT).sum(dim=0, dtype=torch.float64).to(total.device)
        return _to_host(total)

    def norms(self, offset: Floats | None = None) -> Floats:
        if offset is not None:
            return super().norms(offset)
        total = self._zeros(self.vectors.n)
        for _, block, _ in self._blocks():
            total += block.square_().sum(dim=1).to(total.device)
        return np.sqrt(_to_host(total))

    def form(self, factors: Floats) -> tuple[list[Any], Floats]:
        layers, total = self._layers, self._zeros(self.vectors.n)
        dtypes = [getattr(torch, layer.dtype.name) for layer in layers]
        point = [
            torch.empty(layer.size, dtype=dtype, device=layer.device)
            for layer, dtype in zip(layers, dtypes, strict=True)
        ]
        for tile, block, anchor in self._blocks():
            offset = block.new_tensor(factors) @ block
            block.addr_(block.new_tensor(self.closeness), offset, alpha=-1)
            total += block.square_().sum(dim=1).to(total.device)
            half, largest = offset * 2.0**self.unit, torch.finfo(dtypes[tile.layer]).max
            point[tile.layer][tile.start : tile.stop] = (anchor + half + half).clamp(
                -largest, largest
            )
        return point, np.sqrt(_to_host(total))

    @property
    def _layers(self) -> list[DeviceLayer]:
        return cast(list[DeviceLayer], self.vectors.layers)

    def _zeros(self, *shape: int) -> torch.Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self._layers[0].device)

    def _blocks(self) -> Iterator[tuple[Tile, torch.Tensor, torch.Tensor]]:
        """Each tile's rows in the frame, and the anchor's own values there."""
        for tile in self.vectors.tiles(size=_TILE):
            layer = self._layers[tile.layer]
            block = layer.block(self.vectors.index, tile.start, tile.stop, torch.float64)
            anchor = block[self.anchor].clone()
            block.mul_(0.5).sub_(0.5 * anchor).mul_(block.new_tensor(self.scales)[:, None])
            yield tile, block, anchor


def column_medians(layer: Layer, rows: Indices, weights: Floats) -> Any:
    """As `coordinate_median`, for each column of a layer on a device."""
    assert isinstance(layer, DeviceLayer)
    floats = layer.dtype.kind == "f"
    dtype = torch.float64 if floats else torch.int64
    medians = torch.empty(layer.size, dtype=dtype, device=layer.device)
    for tile in Vectors([layer], rows).tiles(size=_TILE):
        values, order = layer.block(rows, tile.start, tile.stop, dtype).sort(dim=0, stable=True)
        below = torch.as_tensor(weights, device=layer.device)[order].cumsum(dim=0)
        low, high = (
            values.gather(0, under.sum(dim=0, keepdim=True))[0]
            for under in (below < 0.5 - TIE, below <= 0.5 + TIE)
        )
        medians[tile.columns] = 0.5 * low + 0.5 * high if floats else low
    return medians
