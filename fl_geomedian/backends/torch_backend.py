"""Passes over tensors on an accelerator, where they live. Only sums over columns reach the host."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch

from fl_geomedian.backends.numpy_backend import NumpyFrame, NumpyPasses
from fl_geomedian.checks.types import Floats, Indices
from fl_geomedian.model.device import DeviceLayer, to_host
from fl_geomedian.model.vectors import Tile
from fl_geomedian.model.weights import TIE

# A tile has this many numbers. Each operation on a device has a fixed cost, but larger tiles take
# more of its memory.
_TILE = 1 << 23
# This many columns are summed in float32 at a time. More would lose digits, and fewer would take
# more memory.
_STRIP = 4096


class TorchPasses(NumpyPasses):
    """Passes in torch. Those inherited from NumPy copy the data to the host, tile by tile."""

    def frame(self, anchor: int, exponents: Indices | None) -> NumpyFrame:
        return TorchFrame(self, anchor, exponents)

    def column_medians(self, weights: Floats) -> Any:
        (layer,) = cast(list[DeviceLayer], self.vectors.layers)
        floats = layer.dtype.kind == "f"
        dtype = torch.float64 if floats else torch.int64
        medians = torch.empty(layer.size, dtype=dtype, device=layer.device)
        for tile in self.vectors.tiles(size=_TILE):
            block = layer.block(self.index, tile.start, tile.stop, dtype)
            values, order = block.sort(dim=0, stable=True)
            below = torch.as_tensor(weights, device=layer.device)[order].cumsum(dim=0)
            low, high = (
                values.gather(0, under.sum(dim=0, keepdim=True))[0]
                for under in (below < 0.5 - TIE, below <= 0.5 + TIE)
            )
            medians[tile.columns] = 0.5 * low + 0.5 * high if floats else low
        return medians


class TorchFrame(NumpyFrame):
    """A frame that computes norms, the Gram matrix and the result on the device."""

    def peaks(self) -> Floats:
        peaks = self._zeros(self.vectors.n)
        for _, block, _ in self._blocks():
            peaks = torch.maximum(peaks, block.abs().amax(dim=1).to(peaks.device))
        return to_host(peaks)

    def gram(self, coarse: bool) -> Floats:
        total = self._zeros(self.vectors.n, self.vectors.n)
        for _, block, _ in self._blocks():
            # A device may sum a whole tile in one chain, too long for float32.
            strips = block.to(torch.float32 if coarse else torch.float64)
            strips = torch.nn.functional.pad(strips, (0, -block.shape[1] % _STRIP))
            strips = strips.reshape(len(block), -1, _STRIP).transpose(0, 1)
            total += (strips @ strips.mT).sum(dim=0, dtype=torch.float64).to(total.device)
        return to_host(total)

    def norms(self, offset: Floats | None = None) -> Floats:
        if offset is not None:
            return super().norms(offset)
        total = self._zeros(self.vectors.n)
        for _, block, _ in self._blocks():
            total += block.square_().sum(dim=1).to(total.device)
        return np.sqrt(to_host(total))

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
        return point, np.sqrt(to_host(total))

    @property
    def _layers(self) -> list[DeviceLayer]:
        return cast(list[DeviceLayer], self.vectors.layers)

    def _zeros(self, *shape: int) -> torch.Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self._layers[0].device)

    def _blocks(self) -> Iterator[tuple[Tile, torch.Tensor, torch.Tensor]]:
        """Yield each tile, the frame's rows in it, and the anchor's original values there."""
        for tile in self.vectors.tiles(size=_TILE):
            layer = self._layers[tile.layer]
            block = layer.block(self.vectors.index, tile.start, tile.stop, torch.float64)
            anchor = block[self.anchor].clone()
            block.mul_(0.5).sub_(0.5 * anchor).mul_(block.new_tensor(self.scales)[:, None])
            yield tile, block, anchor
