"""Compile the kernels that a median will need, in the background, before its points arrive."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fl_geomedian.aggregate.defended import may_sketch
from fl_geomedian.backends import background, choice
from fl_geomedian.backends.interface import Path
from fl_geomedian.backends.numba_backend import SHORT_ROW
from fl_geomedian.defences.settings import Settings
from fl_geomedian.median.subspace import MOST_AXES
from fl_geomedian.model.vectors import Vectors

_DOUBLE = np.dtype(np.float64)
_PASSES = {  # of each path, those that ordinary data needs first
    Path.SUBSPACES: ("sketch", "probe"),
    Path.TREE: ("difference_gram", "form", "sketch"),
    Path.ANCHORED: ("gram", "form", "norms"),
    Path.DIRECT: ("pull", "norms"),
}


@dataclass(frozen=True)
class Rehearsal:
    """One pass over points of a dtype. A call makes it over a few zeros, which compiles it."""

    name: str
    dtype: np.dtype[Any]
    short_rows: bool = False

    def __call__(self) -> None:
        n, d = 8, SHORT_ROW + (not self.short_rows)
        data = choice.load_backend("numba")(Vectors.of(np.zeros((n, d), self.dtype)))
        frame, ones = data.frame(0, None), np.ones(n)
        frame.matrix = None  # as for large data
        arguments: dict[str, list[Any]] = {
            "difference_gram": [np.arange(n)],
            "form": [ones],
            "gram": [False],
            "norms": [],
            "probe": [0, ones, np.ones((3, n))],
            "pull": [np.zeros(d), ones, 0.0],
            "sketch": [b""],
            "count_sketch": [b""],
        }
        with np.errstate(all="ignore"):
            getattr(frame if hasattr(frame, self.name) else data, self.name)(*arguments[self.name])


def warm_up(n: int, d: int, dtype: DTypeLike, settings: Settings) -> None:
    """Start to compile or load what `find_median` needs for n points of d measured numbers.

    It returns at once and never raises. For a model of several dtypes, call it for each with the
    whole `d`. A fork waits for the kernel in hand, and the process's exit abandons it.
    """
    with suppress(Exception):  # at worst, the median compiles its kernels itself
        background.run_once(passes_for(n, d, dtype, settings))


def passes_for(n: int, d: int, dtype: DTypeLike, settings: Settings) -> list[Rehearsal]:
    """The compiled passes that such a median may make. Those that ordinary data needs are first."""
    dtype = np.dtype(dtype).newbyteorder("=")
    if dtype.kind == "c":  # as pairs of real numbers
        dtype, d = np.zeros(0, dtype).real.dtype, 2 * d
    if dtype.kind != "f" or n < 1 or d < 1:
        return []
    # A minority that is dropped leaves fewer points, which may take another route.
    counts = n, min(max(n // 2 + 1, -(-choice.LARGE // d)), n)
    origin, defended = settings.uses_origin + settings.spectral_filter, settings.defended
    needed = (_passes(m + origin, d, dtype, settings.tol, defended) for m in counts)
    route = choice.choose(_outline(n, d, dtype), settings.tol).route
    first = [Rehearsal("count_sketch", dtype)] * may_sketch(route, settings)
    return list(dict.fromkeys([*first, *(one for some in needed for one in some)]))


def _passes(
    n: int, d: int, dtype: np.dtype[Any], tol: float, defended: bool
) -> Iterator[Rehearsal]:
    """Those of the chosen paths, and of the small problems that the paths pose."""
    backend, route = choice.choose(_outline(n, d, dtype), tol, embedding=defended)
    if backend == "numba":
        names = [name for path in route.paths for name in _PASSES[path]] + ["form"] * defended
        yield from (Rehearsal(name, dtype, name == "pull" and d <= SHORT_ROW) for name in names)
    small = [(2 * n, SHORT_ROW), (2 * n, MOST_AXES)] if Path.SUBSPACES in route.paths else []
    if defended or Path.ANCHORED in route.paths:
        small.append((n, n if Path.ANCHORED in route.paths else d))
    for rows, axes in small:
        if choice.choose(_outline(rows, axes, _DOUBLE), tol).backend == "numba":
            yield from (Rehearsal("pull", _DOUBLE, axes <= SHORT_ROW), Rehearsal("norms", _DOUBLE))


def _outline(n: int, d: int, dtype: np.dtype[Any]) -> Vectors:
    """Vectors of this shape that take no memory."""
    return Vectors.of(np.broadcast_to(dtype.type(0), (n, d)))
