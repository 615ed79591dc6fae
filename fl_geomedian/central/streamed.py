"""The median of checkpoints that need not fit in memory, in two passes over their files.

The first pass keeps the triangular factor of a QR decomposition: n coordinates for each of the n
models, at their true distances from each other. The solver runs on those. Its median is a
combination of the models, which the second pass forms as each range is asked for.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgeqrf

from fl_geomedian.central.api import MedianResult, find_median
from fl_geomedian.central.settings import Settings
from fl_geomedian.checks.arrays import widen
from fl_geomedian.checks.names import matching
from fl_geomedian.checks.quoting import quoted
from fl_geomedian.checks.types import Array, Floats, Indices, Mask
from fl_geomedian.files.stored import Arrays, Stored, rounded
from fl_geomedian.passes.threads import numerics
from fl_geomedian.updates.points import read_points
from fl_geomedian.updates.vectors import left_out
from fl_geomedian.updates.weights import coordinate_median, shares

_BLOCK = 1 << 17  # numbers that are held at once, unless the models are very many
_SCALE = 2.0**-32  # so that no difference or length of finite vectors overflows
_SAME = 1e-14  # coordinates this close, for their size, differ only by rounding
_FLAT = 1e-10  # directions of the models with a smaller singular value are left unused


@dataclass(frozen=True)
class _Combination:
    """The model `anchor`, plus each model's difference from it times a factor."""

    anchor: int
    rows: Indices
    factors: Floats


def streamed_median(
    models: Sequence[Arrays], usual: Arrays, settings: Settings, origin: Arrays | None = None
) -> tuple[MedianResult, list[Any]]:
    """The result, whose `median` holds a `Stored` for each of `usual`, and the keys of masks.

    A mask is an array in which most models hold the same infinity at some place. It stays out of
    the distance. Any other infinity, and any NaN, has its model left out.
    """
    n, excluded = len(models), matching(usual, settings.exclude, "exclude")
    if None in usual and not usual[None].is_float:
        usual = {None: replace(usual[None], dtype=np.dtype(np.float64))}
    columns = {key: [model[key] for model in models] for key in usual}
    finite, masks = np.ones(n, bool), []
    groups: list[tuple[list[Any], Floats]] = []  # keys that share a median, and their coordinates
    with numerics():
        for key in (key for key in usual if usual[key].is_float):
            measured = key not in excluded
            if measured and settings.uses_origin:
                columns[key].append(_origin_of(origin, key, usual[key]))
            coordinates, is_mask, origin_finite = _survey(columns[key], finite, measured)
            masks += [key] * is_mask
            if is_mask or not measured or not usual[key].size:
                continue
            if not origin_finite:
                raise ValueError(f"{_of_origin(key)} is not finite")
            if groups and not settings.per_layer:
                keys, earlier = groups.pop()
                groups.append(([*keys, key], _reduced(np.hstack([earlier, coordinates]))))
            else:
                groups.append(([key], coordinates))
        rows = np.flatnonzero(finite)
        votes = shares(finite.astype(float))[rows]
        parts = [_solve(coordinates, rows, n, settings) for _, coordinates in groups]
    median = {
        key: replace(
            like, read=partial(_value_medians, [models[k][key] for k in rows.tolist()], like.dtype)
        )
        for key, like in usual.items()
    }
    for (keys, _), (_, combination) in zip(groups, parts, strict=True):
        for key in keys:
            read = partial(_combined, columns[key], combination, usual[key].dtype)
            median[key] = replace(usual[key], read=read)
    results = [result for result, _ in parts]
    coefficients, distances = np.zeros(n), np.full(n, np.inf)
    coefficients[rows], distances[rows] = votes, 0
    if results:
        sizes = [sum(usual[key].size for key in keys) for keys, _ in groups]
        coefficients[rows] = np.average([r.coefficients for r in results], axis=0, weights=sizes)
        with np.errstate(over="ignore"):
            distances[rows] = np.hypot.reduce([r.distances for r in results]) / _SCALE
    residual = max((r.residual for r in results), default=0.0)
    iterations = max((r.iterations for r in results), default=0)
    converged = residual <= settings.tol
    facts = residual, converged, iterations, left_out(n, rows)
    kept, reasons = finite.astype(float), {}
    if settings.spectral_filter and results:
        kept[rows] = results[0].kept
        reasons = {int(rows[k]): reason for k, reason in results[0].reasons.items()}
    return MedianResult(median, coefficients, distances, *facts, kept, reasons), masks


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


def _blocks(
    arrays: Collection[Stored], start: int, stop: int, dtype: Any = np.float64
) -> Iterator[Array]:
    """A row for each array, range by range. Each block takes the place of the last."""
    width = max(_BLOCK // len(arrays), 4 * len(arrays))
    room = np.empty(len(arrays) * min(width, stop - start), dtype)
    for left in range(start, stop, width):
        block = room[: len(arrays) * min(width, stop - left)].reshape(len(arrays), -1)
        with np.errstate(invalid="ignore"):  # a signalling NaN
            for row, stored in zip(block, arrays, strict=True):
                row[:] = widen(stored.read(left, left + len(row)))
        yield block


def _survey(arrays: Sequence[Stored], finite: Mask, measured: bool) -> tuple[Floats, bool, bool]:
    """Coordinates for one key, whether it is a mask, and whether its origin, if any, is finite.

    Clears `finite` for the models that are to be left out.
    """
    n, is_mask, origin_finite = len(finite), False, True
    coordinates = np.zeros((len(arrays), 1))
    for block in _blocks(arrays, 0, arrays[0].size):
        peaks = np.maximum(block.max(axis=1), -block.min(axis=1))
        if not (sound := np.isfinite(peaks)).all():
            fine = np.isfinite(block[:n])
            for infinity in (np.inf, -np.inf):
                held = block[:n] == infinity
                common = 2 * held.sum(axis=0) > n
                fine |= held & common
                is_mask |= bool(common.any())
            finite &= fine.all(axis=1)
            origin_finite &= bool(sound[n:].all())
            block[~sound] = peaks[~sound] = 0
        if measured and not is_mask:
            # Each block may have its own zero. A model of middling size is safe whoever sent it:
            # subtracting it loses no more than rounding the honest models does.
            block *= _SCALE
            block -= block[np.argsort(peaks[:n])[n // 2]].copy()
            coordinates = _reduced(np.hstack([coordinates, _reduced(block)]))
    return coordinates, is_mask, origin_finite


def _reduced(rows: Floats) -> Floats:
    """Short rows as far apart as these, which are overwritten. Each keeps its own precision."""
    if rows.shape[1] <= len(rows):
        return rows
    factored: Floats = dgeqrf(rows.T, lwork=32 * len(rows), overwrite_a=True)[0]
    return np.tril(factored[: len(rows)].T)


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


def _combined(
    arrays: Sequence[Stored], how: _Combination, dtype: np.dtype[Any], start: int, stop: int
) -> Array:
    parts = []
    for block in _blocks([arrays[k] for k in (how.anchor, *how.rows)], start, stop):
        block[1:] *= 0.5  # or a difference might overflow
        block[1:] -= 0.5 * block[0]
        step = np.einsum("i,ij->j", how.factors, block[1:])
        parts.append(rounded(block[0] + step + step, dtype))
    return np.concatenate(parts)


def _value_medians(arrays: Sequence[Stored], dtype: np.dtype[Any], start: int, stop: int) -> Array:
    # Integers never pass through floats, which would round a large one.
    blocks = _blocks(arrays, start, stop, dtype if dtype.kind in "biu" else np.float64)
    votes = np.ones(len(arrays))
    return np.concatenate([rounded(coordinate_median(block, votes), dtype) for block in blocks])
