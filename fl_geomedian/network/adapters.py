"""Aggregate relayed LoRA adapters by their products."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fl_geomedian.aggregate.engine import Engine
from fl_geomedian.aggregate.tracking import average_of_products
from fl_geomedian.checks.types import Array
from fl_geomedian.defences.settings import Settings
from fl_geomedian.lora.keys import find_pairs
from fl_geomedian.model.codecs import Batch
from fl_geomedian.model.layout import shapes_of
from fl_geomedian.model.lora_codec import GlobalLoraCodec, LoraCodec
from fl_geomedian.network.update import Update

# The protocol holds a model as flat arrays, by their position in the blob.
Flat = Mapping[int, Array]


class Adapters:
    """The LoRA factors in a layout. Raises `ValueError` if it has none."""

    def __init__(self, update: Update, settings: Settings) -> None:
        self._update = update
        self._scale_at = settings.scale_at
        self._keys = [str(entry.key) for entry in update.entries]
        self._pairs = find_pairs(shapes_of(update.schema.layout))
        factors = {key for pair in self._pairs for key in (pair.a, pair.b)}
        self._shapes = {}
        for key, entry in zip(self._keys, update.entries, strict=True):
            if key in factors and (entry.is_complex or entry.layer.dtype.kind != "f"):
                raise ValueError(f"the LoRA factor {key!r} must hold real floats")
            self._shapes[key] = entry.shape if key in factors else (-1,)

    def engine(self, blobs: Sequence[Array], origin: Flat | None, average: Flat | None) -> Engine:
        """Return an engine over blobs in the layout of a result. Its keys are the schema's."""
        models = [self._named(dict(enumerate(self._update.arrays(blob)))) for blob in blobs]
        if origin is None:
            return Engine(Batch(models), [LoraCodec(self._pairs, self._scale_at)])
        # The average lacks the arrays that can never be part of the distance.
        named_average = None if average is None else self._named({**origin, **average})
        batch = Batch(models, self._named(origin), named_average)
        return Engine(batch, [GlobalLoraCodec(self._pairs, self._scale_at)])

    def moving_average(self, model: Flat, average: Flat) -> dict[int, Array]:
        """Return the next moving average, in which the factors stand for the products' average."""
        named = average_of_products(
            self._named(model), self._named(average), self._pairs, self._scale_at
        )
        return {position: np.ravel(named[self._keys[position]]) for position in model}

    def _named(self, flat: Flat) -> dict[Any, Array]:
        keyed = {self._keys[position]: values for position, values in flat.items()}
        return {key: values.reshape(self._shapes[key]) for key, values in keyed.items()}
