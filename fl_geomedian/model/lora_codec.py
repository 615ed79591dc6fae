"""Encode LoRA adapters as coordinates of their products, and decode a result into factors."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fl_geomedian.checks.arguments import read_count
from fl_geomedian.checks.arrays import as_array
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.files.stored import rounded
from fl_geomedian.lora.keys import MOST_RANK, Pair, rank_of
from fl_geomedian.lora.products import Factors, Products, Target, row_length
from fl_geomedian.model.codecs import Batch, Codec
from fl_geomedian.model.layout import shapes_of
from fl_geomedian.model.points import read_points
from fl_geomedian.model.weights import majority_radius, shares

Model = Mapping[Any, Any]
_ROUNDING = 2e-7  # A step that is shorter than this fraction of the adapter is mere rounding.


class LoraCodec(Codec):
    """For adapters in memory, of any ranks and bases. The result has `rank`, or the commonest.

    `scale_at` gives LoRA's scale for a rank.
    """

    def __init__(
        self,
        pairs: Sequence[Pair],
        scale_at: Callable[[int], float],
        rank: int | None = None,
        per_layer: bool = False,
    ) -> None:
        if rank is not None and read_count(rank, "lora_rank", 1) > MOST_RANK:
            raise ValueError(f"lora_rank must be at most {MOST_RANK}, not {rank}")
        self._pairs, self._scale_at, self._rank, self._per_layer = pairs, scale_at, rank, per_layer
        self.targets: dict[Pair, Target] = {}  # The last decoded model has these ranks and scales.

    def encode(self, batch: Batch) -> Batch:
        self._batch = batch
        models = [*batch.models, *batch.references]
        self._adapters = [self._read(model, index) for index, model in enumerate(models)]
        self._products = Products(self._pairs, self._factors_of, self._per_layer)
        encoded = [
            {**self._products.others(model), **self._wrap(self._products.coordinates(index))}
            for index, model in enumerate(models)
        ]
        return batch.holding(encoded)

    def decode(self, model: Any, weights: Floats) -> Any:
        self.targets = {pair: self._target(pair, weights) for pair in self._pairs}
        point = {key: self._unwrap(model[key]) for key in self._products.coordinates(0)}
        shapes = shapes_of(self._adapters[0])
        factors, self.truncation_error = self._products.factors(point, self.targets, shapes)
        decoded = dict(model) | self._restore(factors)
        return {key: decoded[key] for key in self._batch.models[0]}

    def _read(self, model: Model, index: int) -> dict[Any, Array]:
        """One model's factors, which must fit the first model's in all but their rank."""
        name = f"point {index}" if index < len(self._batch.models) else "origin"
        keys = [key for pair in self._pairs for key in (pair.a, pair.b)]
        try:
            adapter = {key: as_array(model[key], f"entry {key!r} of {name}") for key in keys}
            if index == 0:
                self._first_shapes = shapes_of(adapter)
            shapes = shapes_of(adapter)
            for pair in self._pairs:
                rank_of(pair, shapes, self._first_shapes)
        except KeyError as error:
            raise ValueError(f"entry {error} of {name} is missing") from None
        except ValueError as error:
            raise ValueError(f"in {name}, {error}") from None
        return adapter

    def _factors_of(self, pair: Pair) -> list[Factors]:
        return [
            Factors.of(adapter, pair, self._scale_of(index, pair))
            for index, adapter in enumerate(self._adapters)
        ]

    def _scale_of(self, index: int, pair: Pair) -> float:
        return self._scale_at(len(self._adapters[index][pair.a]))

    def _target(self, pair: Pair, weights: Floats) -> Target:
        adapters = self._adapters[: len(weights)]
        rank = self._rank or _commonest([len(adapter[pair.a]) for adapter in adapters], weights)
        length = middle([row_length(adapter, pair) for adapter in adapters], weights)
        return Target(int(rank), self._scale_at(int(rank)), length)

    def _wrap(self, coordinates: dict[Any, Floats]) -> Model:
        """Give coordinates the form of the models' other arrays."""
        return coordinates

    def _unwrap(self, coordinates: Any) -> Any:
        """Undo `_wrap` for one array."""
        return coordinates

    def _restore(self, factors: dict[Any, Floats]) -> dict[Any, Any]:
        """Give new factors the dtype, and the kind of array, that most clients' have."""
        samples = [{key: _sample(model[key]) for key in factors} for model in self._batch.models]
        restored = {}
        for entry in read_points(samples).entries:
            values = factors[entry.key].astype(entry.layer.dtype if entry.measured else float)
            restored[entry.key] = replace(entry, shape=values.shape).restore(values)
        return restored


class GlobalLoraCodec(LoraCodec):
    """For a training run. The result has the rank, dtype and signs of the global model."""

    def decode(self, model: Any, weights: Floats) -> Any:
        start = self._products.coordinates(len(self._batch.models))
        norm = np.linalg.norm
        if all(norm(model[key] - row) <= _ROUNDING * norm(row) for key, row in start.items()):
            self.truncation_error = 0.0
            return self._batch.origin | self._products.others(model)
        return super().decode(model, weights)

    def _factors_of(self, pair: Pair) -> list[Factors]:
        factors, n = super()._factors_of(pair), len(self._batch.models)
        return [_completed(sent, factors[n]) for sent in factors[:n]] + factors[n:]

    def _target(self, pair: Pair, weights: Floats) -> Target:
        start = self._batch.origin
        rank = len(start[pair.a])
        basis = Factors.of(start, pair, 1.0).basis
        return Target(rank, self._scale_at(rank), row_length(start, pair), basis)

    def _restore(self, factors: dict[Any, Floats]) -> dict[Any, Any]:
        start = self._batch.origin
        return {key: rounded(values, start[key].dtype) for key, values in factors.items()}


def middle(values: Sequence[float], weights: Floats) -> float:
    """One of the values, which lies between the least and the greatest of any majority."""
    return majority_radius(np.array(values, float), shares(weights))


def _commonest(ranks: Sequence[int], weights: Floats) -> int:
    """Of several equally common ranks, this is the lowest that is not below the middle one."""
    counts = Counter(rank for rank, weight in zip(ranks, weights, strict=True) if weight)
    usual = middle(ranks, weights)
    return max(counts, key=lambda rank: (counts[rank], rank >= usual, -abs(rank - usual)))


def _sample(factor: Any) -> Any:
    """One value of a factor, as the same kind of array."""
    array = factor if hasattr(factor, "shape") else np.asarray(factor)
    return array[0].reshape(-1)[:1]


@np.errstate(all="ignore")
def _completed(sent: Factors, server: Factors) -> Factors:
    """A client's adapter of lower rank, with the global directions that it had no room for.

    Without them, what only a minority's rank can hold would fade from round to round. An adapter
    that is no nearer to the first global directions than zero is did not start from them.
    """
    rank = len(sent.gains)
    head = Factors(server.gains[:rank], server.basis[:rank])
    if rank >= len(server.gains) or not sent.dot(sent) < 2 * sent.dot(head):
        return sent
    gains = np.vstack([sent.gains, server.gains[rank:]])
    return Factors(gains, np.vstack([sent.basis, server.basis[rank:]]))
