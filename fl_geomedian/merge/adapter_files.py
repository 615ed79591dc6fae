"""The median of LoRA adapters in files. The factors are held in memory, the rest is streamed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fl_geomedian.aggregate.result import MedianResult
from fl_geomedian.checks.names import matching
from fl_geomedian.checks.quoting import Note
from fl_geomedian.checks.types import Array
from fl_geomedian.defences.settings import Settings
from fl_geomedian.files.checkpoints import blaming
from fl_geomedian.files.stored import Arrays, Checkpoint, Stored
from fl_geomedian.lora import keys as adapters
from fl_geomedian.lora import peft_config
from fl_geomedian.lora.keys import Pair
from fl_geomedian.lora.products import Factors, Products, Target, row_length
from fl_geomedian.model.layout import shapes_of
from fl_geomedian.model.lora_codec import check_measured, middle, result_rank

Solve = Callable[[Sequence[Arrays], Arrays, Settings, Arrays | None], MedianResult]
Layers = dict[Pair, tuple[int, float]]  # the rank and the scale


def layers_of(model: Checkpoint, like: Arrays | None = None) -> Layers:
    """Check an adapter, which must fit `like` in all but rank. With no config, s is 1."""
    pairs = adapters.find_pairs(shapes := shapes_of(model.arrays))
    if like and {*pairs} != {*adapters.find_pairs(shapes_of(like))}:
        raise ValueError("it adapts other layers than most")
    ranks = {pair: adapters.rank_of(pair, shapes, shapes_of(like or {})) for pair in pairs}
    factors = [model.arrays[key] for pair in pairs for key in pair[:2]]
    if any(one.is_complex or not one.is_float for one in factors):
        raise ValueError("its LoRA factors are not real floats")
    config = peft_config.config_of(model)
    scales = dict.fromkeys(pairs, 1.0) if config is None else peft_config.scales_in(config, ranks)
    return {pair: (ranks[pair], scales[pair]) for pair in pairs}


def shapes_without_ranks(model: Checkpoint) -> adapters.Shapes:
    """What must be alike among adapters."""
    shapes = shapes_of(model.arrays)
    for pair in layers_of(model):
        shapes |= adapters.with_rank(pair, shapes, "r")  # type: ignore[arg-type]
    return shapes


def median_of_adapter_files(
    models: Sequence[Checkpoint],
    usual: Arrays,
    settings: Settings,
    origin: Checkpoint | None,
    rank: int | None,
    solve: Solve,
) -> tuple[MedianResult, Layers]:
    """The result, and the ranks and scales that its factors are meant for."""
    n, everyone = len(models), [*models, origin] if origin and settings.uses_origin else models
    layers, pairs = [], adapters.find_pairs(shapes_of(usual))
    for model in everyone:
        with blaming(model.files[0]):
            layers.append(layers_of(model, usual))
    check_measured(pairs, matching(usual, settings.exclude, "exclude"))
    lengths = {}

    def factors_of(pair: Pair) -> list[Factors]:
        read = [{key: model.arrays[key].raw() for key in pair[:2]} for model in everyone]
        lengths[pair] = [row_length(one, pair) for one in read[:n]]
        return [Factors.of(one, pair, own[pair][1]) for one, own in zip(read, layers, strict=True)]

    products = Products(pairs, factors_of, settings.per_layer)
    embedded = [
        products.others(model.arrays) | _stored(products.coordinates(k))
        for k, model in enumerate(everyone)
    ]
    like = products.others(usual) | _stored(products.coordinates(0))
    result = solve(embedded[:n], like, settings, embedded[n] if len(embedded) > n else None)
    votes, targets = np.isin(np.arange(n), result.excluded, invert=True).astype(float), {}
    for pair in pairs:
        ranks, scales = zip(*(own[pair] for own in layers[:n]), strict=True)
        own = result_rank(ranks, votes, rank)
        targets[pair] = Target(own, middle(scales, votes), middle(lengths[pair], votes))
    point = {key: result.median[key].array() for key in products.coordinates(0)}
    factors, cut = products.factors(point, targets, shapes_of(usual))
    fresh = {k: replace(usual[k], shape=v.shape).holding(v) for k, v in factors.items()}
    median = {key: fresh.get(key) or result.median[key] for key in usual}
    written = {pair: (target.rank, target.scale) for pair, target in targets.items()}
    return replace(result, median=median, cut=cut), written


def warn_of_factors(models: Sequence[Checkpoint], median: Arrays, note: Note) -> None:
    """Say so if a median of LoRA's factors is wrong."""
    pairs = [pair for pair in adapters.named_pairs(median) if pair.b in median]
    if not pairs or median[pairs[0].basis].is_complex:
        return
    if len({scales for model in models if (scales := _scales(model))}) > 1:
        note(
            "the adapters' configs give them different scales, which a median of their factors "
            f"ignores. Take that of the products with {adapters.OPTION}"
        )
        return
    key = pairs[0].basis
    if adapters.in_other_bases([one.arrays[key].array() for one in models], median[key].array()):
        note(adapters.OTHER_BASES)


def _scales(model: Checkpoint) -> tuple[Any, ...]:
    try:
        return tuple(layers_of(model).values()) if peft_config.config_of(model) else ()
    except (OSError, ValueError):  # a kind of adapter of which the option could make nothing
        return ()


def _stored(coordinates: dict[Any, Array]) -> dict[Any, Stored]:
    return {key: Stored.of(row, "coordinates") for key, row in coordinates.items()}
