"""A codec for checkpoints that need not fit in memory, which reads their files twice.

The first pass finds n coordinates for each of the n models, at their true distances from each
other. The engine runs on those. Its result is a combination of the models, which the second pass
forms as each range is asked for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import islice
from typing import Any

import numpy as np

from fl_geomedian.aggregate.engine import Engine
from fl_geomedian.aggregate.result import MedianResult
from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Floats, Mask
from fl_geomedian.defences.rule import make_rule
from fl_geomedian.defences.settings import Settings
from fl_geomedian.files.jobs import Job, Run, ranges
from fl_geomedian.files.stored import Arrays, Stored
from fl_geomedian.merge.ranges import SCALE, Survey, combined, survey, value_medians
from fl_geomedian.merge.workers import on_threads
from fl_geomedian.model.codecs import Batch, Codec
from fl_geomedian.model.layout import Slot
from fl_geomedian.model.schema import Role, Schema
from fl_geomedian.model.weights import coordinate_median

_SAME = 1e-14  # Coordinates this close, for their size, differ only by rounding.
_FLAT = 1e-10  # Directions of the models with a smaller singular value are left unused.


def schema_of_files(
    models: Sequence[Arrays], usual: Arrays, exclude: Sequence[str], lora: bool
) -> Schema:
    """The roles of the arrays that most checkpoints hold. The first pass finds the masks."""

    def typical_values(key: Any) -> Any:
        arrays = [
            model[key].array().real for model in models if model[key].shape == usual[key].shape
        ]
        return coordinate_median(np.stack(arrays), np.ones(len(arrays)))

    # A lone array of integers is a point, and its median may lie between them.
    layout = {
        key: Slot(like.shape, np.dtype(np.float64) if key is None else like.dtype)
        for key, like in usual.items()
    }
    return Schema.infer(layout, typical_values, exclude, lora)


@dataclass
class _Group:
    """Keys that share one result, and the coordinates of the models under those keys."""

    keys: list[Any]
    survey: Survey


class StreamCodec(Codec):
    """Encodes models of `Stored` arrays. The decoded arrays are computed as they are read.

    A mask is an array in which most models hold the same infinity at some place. Any other
    infinity, and any NaN, has its model left out. After `encode`, `masks` has their keys.
    """

    scale = SCALE

    def __init__(
        self, usual: Arrays, schema: Schema, per_layer: bool, with_origin: bool, run: Run
    ) -> None:
        self._usual, self._schema, self._run = usual, schema, run
        self._per_layer, self._with_origin = per_layer, with_origin
        self.masks: list[Any] = []

    def encode(self, batch: Batch) -> Batch:
        self._models, n = batch.models, len(batch.models)
        self._likes = self._outlines(batch.models[0])
        self._columns = {key: [model[key] for model in batch.models] for key in self._likes}
        if self._with_origin:
            for key in self._likes.keys() - self._schema.coordinatewise:
                self._columns[key].append(_origin_of(batch.origin, key, self._likes[key]))
        with numerics():
            finite, self._groups = self._first_pass(n)
        self._rows = np.flatnonzero(np.append(finite, [True] * self._with_origin))
        encoded: list[dict[int, Floats]] = [{} for _ in range(n + self._with_origin)]
        for number, group in enumerate(self._groups):
            coordinates = np.full_like(group.survey.coordinates, np.nan)
            coordinates[self._rows] = _with_exact_copies(group.survey.coordinates[self._rows])
            group.survey = group.survey._replace(coordinates=coordinates)
            for model, row in zip(encoded, coordinates, strict=True):
                model[-1 - number] = row  # No key of a checkpoint is a negative number.
        sizes = {
            -1 - number: sum(self._likes[key].size for key in group.keys)
            for number, group in enumerate(self._groups)
        }
        return Batch(encoded[:n], encoded[n] if self._with_origin else None, sizes=sizes)

    def decode(self, model: Any, weights: Floats) -> Any:
        used = [self._models[index] for index in np.flatnonzero(weights)]
        decoded = {
            key: replace(like, read=partial(value_medians, [m[key] for m in used], like.dtype))
            for key, like in self._likes.items()
        }
        for number, group in enumerate(self._groups):
            points = group.survey.coordinates[self._rows]
            clients = len(points) - self._with_origin
            with numerics():
                order, factors = _as_combination(points, clients, model[-1 - number])
            for key in group.keys:
                arrays = [self._columns[key][row] for row in self._rows[order]]
                read = partial(combined, arrays, factors, self._likes[key].dtype)
                decoded[key] = replace(self._likes[key], read=read)
        return decoded

    def _outlines(self, model: Arrays) -> dict[Any, Stored]:
        """The shape and dtype of each array of the result. LoRA's factors are coordinates here."""
        likes = {
            key: model[key] if key in self._schema.factors else like
            for key, like in self._usual.items()
            if key in model
        }
        if None in likes and not likes[None].is_float:
            likes[None] = replace(likes[None], dtype=np.dtype(np.float64))
        return likes

    def _first_pass(self, n: int) -> tuple[Mask, list[_Group]]:
        """Which models are finite, and the groups of keys that are part of the distance."""
        schema = self._schema
        floats = [key for key in self._likes if schema.role(key) is not Role.COUNTER]
        spans = {key: ranges(self._likes[key].size) for key in floats}
        jobs = []
        for key in floats:
            read = partial(survey, self._columns[key], n, key not in schema.coordinatewise)
            jobs += [Job(partial(read, start, stop), stop - start) for start, stop in spans[key]]
        surveys, finite = self._run(jobs), np.ones(n, bool)
        groups: list[_Group] = []
        for key in floats:
            blank = Survey.blank(len(self._columns[key]))
            whole = reduce(Survey.joined, islice(surveys, len(spans[key])), blank)
            finite &= whole.finite[:n]
            if whole.is_mask:
                self.masks.append(key)
            if whole.is_mask or key in schema.coordinatewise or not spans[key]:
                continue
            if not whole.finite[n:].all():
                raise ValueError(f"{_of_origin(key)} is not finite")
            if groups and not self._per_layer:
                groups[0].keys.append(key)
                groups[0].survey = groups[0].survey.joined(whole)
            else:
                groups.append(_Group([key], whole))
        # Even with nothing in the distance, the engine must learn which models are finite.
        return finite, groups or [_Group([], Survey.blank(n + self._with_origin))]


def _of_origin(key: Any) -> str:
    return "origin" if key is None else f"entry {quoted(key)} of origin"


def _origin_of(origin: Arrays | None, key: Any, like: Stored) -> Stored:
    if origin is None:
        return replace(like, read=lambda start, stop: np.zeros(stop - start))
    if key not in origin:
        raise ValueError(f"{_of_origin(key)} is missing")
    if (own := origin[key]).shape != like.shape:
        raise ValueError(
            f"{_of_origin(key)} has shape {own.shape}, but the points have {like.shape}"
        )
    if own.is_complex != like.is_complex:
        raise ValueError(f"{_of_origin(key)} and the points must both be real, or both complex")
    return own


def _with_exact_copies(points: Floats) -> Floats:
    """Make the rows that differ only by rounding equal, since copies must coincide exactly."""
    for row, point in enumerate(points):
        near = _SAME * abs(point).max()
        candidates = np.flatnonzero(abs(points[:row, :8] - point[:8]).max(axis=1) <= near)
        copies = candidates[abs(points[candidates] - point).max(axis=1) <= near]
        if copies.size:
            point[:] = points[copies[0]]
    return points


def _as_combination(points: Floats, clients: int, result: Floats) -> tuple[list[int], Floats]:
    """The result as the nearest client's point, plus others' differences from it times factors.

    Returns the indices of that point and those others, and the factors. A result's coefficients
    leave out the origin and the length of very far points, so the factors are solved for.
    """
    anchor = int(np.argmin(np.hypot.reduce(abs(points[:clients] - result), axis=1)))
    offsets, step = points - points[anchor], result - points[anchor]
    factors = np.zeros(len(points))
    if step.any():
        lengths = np.maximum(np.hypot.reduce(abs(offsets), axis=1), np.hypot.reduce(abs(step)))
        factors = np.linalg.lstsq(offsets.T / lengths, step, rcond=_FLAT)[0] / lengths
    used = np.flatnonzero((factors != 0) & offsets.any(axis=1))
    return [anchor, *used.tolist()], factors[used]


def merge_arrays(
    models: Sequence[Arrays],
    usual: Arrays,
    settings: Settings,
    origin: Arrays | None = None,
    run: Run = on_threads,
    lora: Codec | None = None,
) -> tuple[MedianResult, list[Any]]:
    """The result, whose `median` holds a `Stored` for each of `usual`, and the keys of masks."""
    rule = make_rule(settings)
    schema = schema_of_files(models, usual, list(settings.exclude), settings.lora)
    stream = StreamCodec(usual, schema, settings.per_layer, rule.uses_origin, run)
    batch = Batch(models, origin if rule.uses_origin else None)
    engine = Engine(batch, [lora, stream] if lora else [stream])
    return engine.run(schema, rule, np.ones(len(models))).result, stream.masks
