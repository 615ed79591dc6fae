"""The median of LoRA adapters in files. The factors are held in memory, the rest is streamed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fl_geomedian.checks.quoting import Note
from fl_geomedian.checks.types import Array, Floats
from fl_geomedian.files.checkpoints import blaming
from fl_geomedian.files.stored import Arrays, Checkpoint, Stored
from fl_geomedian.lora import keys as adapters
from fl_geomedian.lora import peft_config
from fl_geomedian.lora.keys import Pair
from fl_geomedian.lora.products import Target
from fl_geomedian.model.layout import shapes_of
from fl_geomedian.model.lora_codec import LoraCodec, Model, middle

Layers = dict[Pair, tuple[int, float]]  # Each layer has a rank and a scale.


def layers_of(model: Checkpoint, like: Arrays | None = None) -> Layers:
    """Read an adapter's ranks and scales. It must match `like` in all but rank.

    Without a config, the scale is 1.
    """
    shapes = shapes_of(model.arrays)
    pairs = adapters.find_pairs(shapes)
    if like and {*pairs} != {*adapters.find_pairs(shapes_of(like))}:
        raise ValueError("it adapts other layers than most")
    ranks = {pair: adapters.rank_of(pair, shapes, shapes_of(like or {})) for pair in pairs}
    factors = [model.arrays[key] for pair in pairs for key in pair[:2]]
    if any(factor.is_complex or not factor.is_float for factor in factors):
        raise ValueError("its LoRA factors are not real floats")
    config = peft_config.config_of(model)
    scales = dict.fromkeys(pairs, 1.0) if config is None else peft_config.scales_in(config, ranks)
    return {pair: (ranks[pair], scales[pair]) for pair in pairs}


def shapes_without_ranks(model: Checkpoint) -> adapters.Shapes:
    """Return the shapes that all adapters must share, with "r" in place of each rank."""
    shapes = shapes_of(model.arrays)
    for pair in layers_of(model):
        shapes |= adapters.with_rank(pair, shapes, "r")  # type: ignore[arg-type]
    return shapes


class FileLoraCodec(LoraCodec):
    """Encodes adapters in files, whose configs give their scales.

    `files` holds the clients' checkpoints, and then the global model's if there is one.
    """

    def __init__(
        self, files: Sequence[Checkpoint], usual: Arrays, rank: int | None, per_layer: bool
    ) -> None:
        super().__init__(adapters.find_pairs(shapes_of(usual)), lambda _: 1.0, rank, per_layer)
        self._usual = usual
        self._layers = []
        for checkpoint in files:
            with blaming(checkpoint.files[0]):
                self._layers.append(layers_of(checkpoint, usual))

    def written_layers(self) -> Layers:
        """Return the ranks and scales that the decoded factors are meant for."""
        return {pair: (target.rank, target.scale) for pair, target in self.targets.items()}

    def decode(self, model: Any, weights: Floats) -> Any:
        decoded = super().decode(model, weights)
        return {key: decoded[key] for key in self._usual}

    def _read(self, model: Model, index: int) -> dict[Any, Array]:
        return {key: model[key].raw() for pair in self._pairs for key in (pair.a, pair.b)}

    def _scale_of(self, index: int, pair: Pair) -> float:
        return self._layers[index][pair][1]

    def _target(self, pair: Pair, weights: Floats) -> Target:
        scales = [self._scale_of(index, pair) for index in range(len(weights))]
        return super()._target(pair, weights)._replace(scale=middle(scales, weights))

    def _wrap(self, coordinates: dict[Any, Floats]) -> Model:
        return {key: Stored.of(row, "coordinates") for key, row in coordinates.items()}

    def _unwrap(self, coordinates: Any) -> Any:
        return coordinates.array()

    def _restore(self, factors: dict[Any, Floats]) -> dict[Any, Any]:
        usual = self._usual
        return {key: replace(usual[key], shape=v.shape).holding(v) for key, v in factors.items()}


def warn_of_factors(models: Sequence[Checkpoint], median: Arrays, note: Note) -> None:
    """Warn if the adapters differ in scale or basis, which makes a median of factors wrong."""
    pairs = [pair for pair in adapters.named_pairs(median) if pair.b in median]
    if not pairs or median[pairs[0].basis].is_complex:
        return
    known_scales = {_scales(model) for model in models} - {()}
    if len(known_scales) > 1:
        note(
            "the adapters' configs give them different scales, which a median of their factors "
            f"ignores. Take that of the products with {adapters.OPTION}"
        )
        return
    key = pairs[0].basis
    factors = [model.arrays[key].array() for model in models]
    if adapters.in_other_bases(factors, median[key].array()):
        note(adapters.OTHER_BASES)


def _scales(model: Checkpoint) -> tuple[Any, ...]:
    try:
        return tuple(layers_of(model).values()) if peft_config.config_of(model) else ()
    except (OSError, ValueError):  # --lora would refuse this adapter, so it is not suggested.
        return ()
