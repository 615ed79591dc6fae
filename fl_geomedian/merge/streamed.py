"""The median of checkpoints that need not fit in memory, in two passes over their files.

The first pass finds n coordinates for each of the n models, at their true distances from each
other. The solver runs on those. Its median is a combination of the models, which the second pass
forms as each range is asked for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import islice
from typing import Any

import numpy as np

from fl_geomedian.aggregate.api import MedianResult, find_median
from fl_geomedian.backends.threads import numerics
from fl_geomedian.checks.names import matching
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Floats, Indices, Mask
from fl_geomedian.defences.settings import Settings
from fl_geomedian.files.jobs import Job, Run, ranges
from fl_geomedian.files.stored import Arrays, Stored
from fl_geomedian.merge.ranges import SCALE, Survey, combined, survey, value_medians
from fl_geomedian.merge.workers import on_threads
from fl_geomedian.model.points import read_points
from fl_geomedian.model.vectors import left_out
from fl_geomedian.model.weights import shares

_SAME = 1e-14  # coordinates this close, for their size, differ only by rounding
_FLAT = 1e-10  # directions of the models with a smaller singular value are left unused


@dataclass(frozen=True)
class _Combination:
    """The model `anchor`, plus each model's difference from it times a factor."""

    anchor: int
    rows: Indices
    factors: Floats


def streamed_median(
    models: Sequence[Arrays],
    usual: Arrays,
    settings: Settings,
    origin: Arrays | None = None,
    run: Run = on_threads,
) -> tuple[MedianResult, list[Any]]:
    """The result, whose `median` holds a `Stored` for each of `usual`, and the keys of masks.

    A mask is an array in which most models hold the same infinity at some place. It stays out of
    the distance. Any other infinity, and any NaN, has its model left out.
    """
    n, excluded = len(models), matching(usual, settings.exclude, "exclude")
    if None in usual and not usual[None].is_float:
        usual = {None: replace(usual[None], dtype=np.dtype(np.float64))}
    columns = {key: [model[key] for model in models] for key in usual}
    floats = [key for key in usual if usual[key].is_float]
    for key in floats:
        if key not in excluded and settings.uses_origin:
            columns[key].append(_origin_of(origin, key, usual[key]))
    with numerics():
        finite, masks, groups = _first_pass(
            {key: columns[key] for key in floats}, n, excluded, settings.per_layer, run
        )
        rows = np.flatnonzero(finite)
        votes = shares(finite.astype(float))[rows]
        parts = [_solve(found.coordinates, rows, n, settings) for _, found in groups]
    median = {
        key: replace(
            like, read=partial(value_medians, [models[k][key] for k in rows.tolist()], like.dtype)
        )
        for key, like in usual.items()
    }
    for (keys, _), (_, how) in zip(groups, parts, strict=True):
        for key in keys:
            arrays = [columns[key][k] for k in (how.anchor, *how.rows)]
            read = partial(combined, arrays, how.factors, usual[key].dtype)
            median[key] = replace(usual[key], read=read)
    results = [result for result, _ in parts]
    coefficients, distances = np.zeros(n), np.full(n, np.inf)
    coefficients[rows], distances[rows] = votes, 0
    if results:
        sizes = [sum(usual[key].size for key in keys) for keys, _ in groups]
        coefficients[rows] = np.average([r.coefficients for r in results], axis=0, weights=sizes)
        with np.errstate(over="ignore"):
            distances[rows] = np.hypot.reduce([r.distances for r in results]) / SCALE
    residual = max((r.residual for r in results), default=0.0)
    iterations = max((r.iterations for r in results), default=0)
    converged = residual <= settings.tol
    facts = residual, converged, iterations, left_out(n, rows)
    kept, reasons = finite.astype(float), {}
    if settings.spectral_filter and results:
        kept[rows] = results[0].kept
        reasons = {int(rows[k]): reason for k, reason in results[0].reasons.items()}
    return MedianResult(median, coefficients, distances, *facts, kept, reasons), masks


def _first_pass(
    columns: dict[Any, list[Stored]], n: int, excluded: set[Any], per_layer: bool, run: Run
) -> tuple[Mask, list[Any], list[tuple[list[Any], Survey]]]:
    """Which models are finite, the masks, and the keys that share a median with their survey."""
    spans = {key: ranges(arrays[0].size) for key, arrays in columns.items()}
    jobs = [
        Job(partial(survey, columns[key], n, key not in excluded, start, stop), stop - start)
        for key in columns
        for start, stop in spans[key]
    ]
    surveys, finite, masks = run(jobs), np.ones(n, bool), []
    groups: list[tuple[list[Any], Survey]] = []
    for key, arrays in columns.items():
        found = reduce(Survey.joined, islice(surveys, len(spans[key])), Survey.blank(len(arrays)))
        finite &= found.finite[:n]
        if found.is_mask:
            masks.append(key)
        if found.is_mask or key in excluded or not spans[key]:
            continue
        if not found.finite[n:].all():
            raise ValueError(f"{_of_origin(key)} is not finite")
        if groups and not per_layer:
            groups[0][0].append(key)
            groups[0] = groups[0][0], groups[0][1].joined(found)
        else:
            groups.append(([key], found))
    return finite, masks, groups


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


def _solve(
    coordinates: Floats, rows: Indices, n: int, settings: Settings
) -> tuple[MedianResult, _Combination]:
    voters, rows = len(rows), np.append(rows, np.arange(n, len(coordinates)))  # and the origin
    points = coordinates[rows]
    for row, point in enumerate(points):  # copies must coincide exactly
        near = _SAME * abs(point).max()
        candidates = np.flatnonzero(abs(points[:row, :8] - point[:8]).max(axis=1) <= near)
        copies = candidates[abs(points[candidates] - point).max(axis=1) <= near]
        if copies.size:
            point[:] = points[copies[0]]
    origin = points[voters] if len(rows) > voters else None
    plain = replace(settings, per_layer=False, exclude=())
    result = find_median(read_points(points[:voters]), np.ones(voters), plain, origin)
    # Shares leave out the origin and the length of very far points, so solve for the factors.
    anchor = int(np.argmin(result.distances))
    offsets, step = points - points[anchor], result.median - points[anchor]
    factors = np.zeros(len(rows))
    if step.any():
        lengths = np.maximum(np.hypot.reduce(abs(offsets), axis=1), np.hypot.reduce(abs(step)))
        factors = np.linalg.lstsq(offsets.T / lengths, step, rcond=_FLAT)[0] / lengths
    used = (factors != 0) & offsets.any(axis=1)
    return result, _Combination(int(rows[anchor]), rows[used], factors[used])
