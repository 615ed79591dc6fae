"""Compile the kernels that a median will need, in the background, before its points arrive."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from fl_geomedian.median.anchor import LARGE, suits_kernels
from fl_geomedian.median.settings import Settings
from fl_geomedian.median.solve import prefers_span, prefers_subspaces, single_precision_suffices
from fl_geomedian.updates import background
from fl_geomedian.updates.layer import Layer
from fl_geomedian.updates.vectors import Vectors

_DOUBLE = np.dtype(np.float64)
_SHORT = 16  # numbers in a row that `pull_short` takes
_SUBSPACE = 19  # the most axes that a search in a subspace has


@dataclass(frozen=True)
class Pass:
    """One pass over points of a dtype. A call makes it over a few zeros, which compiles it."""

    name: str
    dtype: np.dtype[Any]

    def __call__(self) -> None:
        from fl_geomedian.updates.compiled import CompiledFrame
        from fl_geomedian.updates.integer_gram import difference_gram
        from fl_geomedian.updates.probe import probe
        from fl_geomedian.updates.row_kernels import slope_on_line
        from fl_geomedian.updates.sketch import sketch

        n, d = 8, _SHORT + (self.name != "pull_short")
        vectors, ones = Vectors.of(np.zeros((n, d), self.dtype)), np.ones(n)
        frame = CompiledFrame(vectors, 0, None)
        frame.matrix = None  # as for large data
        passes = {
            "difference_gram": lambda: difference_gram(vectors, np.arange(n)),
            "form": lambda: frame.form(ones),
            "gather": frame.peaks,
            "gram": lambda: frame.gram(_DOUBLE),
            "measure": frame.norms,
            "probe": lambda: probe(vectors, 0, ones, np.ones((3, n))),
            "pull": lambda: frame.pull(np.zeros(d), ones, 0.0),
            "pull_short": lambda: frame.pull(np.zeros(d), ones, 0.0),
            "sketch": lambda: sketch(vectors, b""),
            "slope": lambda: slope_on_line(ones, ones, ones, 0.0),
        }
        with np.errstate(all="ignore"):
            passes[self.name]()  # type: ignore[no-untyped-call]


def warm_up(n: int, d: int, dtype: DTypeLike, settings: Settings) -> None:
    """Start to compile or load what `find_median` needs for n points of d measured numbers.

    It returns at once and never raises. For a model of several dtypes, call it for each with the
    whole `d`. A fork waits for the kernel in hand, and the process's exit abandons it.
    """
    with suppress(Exception):  # at worst, the median compiles its kernels itself
        background.run_once(passes_for(n, d, dtype, settings))


def passes_for(n: int, d: int, dtype: DTypeLike, settings: Settings) -> list[Pass]:
    """The compiled passes that such a median may make. Those that ordinary data needs are first."""
    dtype = np.dtype(dtype).newbyteorder("=")
    if dtype.kind == "c":  # as pairs of real numbers
        dtype, d = np.zeros(0, dtype).real.dtype, 2 * d
    if dtype.kind != "f" or n < 1 or d < 1:
        return []
    # A minority that is dropped leaves fewer points, which may take another way.
    counts = n, min(max(n // 2 + 1, -(-LARGE // d)), n)
    origin = "arc" in settings.steps
    shapes = [Layer(np.broadcast_to(dtype.type(0), (m + origin, d)), dtype) for m in counts]
    ways = [Vectors([layer], np.arange(len(layer.rows))) for layer in shapes]
    return list(dict.fromkeys(one for vectors in ways for one in _passes(vectors, settings)))


def _passes(vectors: Vectors, settings: Settings) -> Iterator[Pass]:
    """Follows the choices of `solve` and `solve_mixed`."""
    n, d, dtype = vectors.n, vectors.d, vectors.layers[0].dtype
    if not suits_kernels(vectors):
        yield from _descent(n, d, dtype)
        return
    quick = single_precision_suffices(vectors, settings.tol)
    searched = quick and prefers_subspaces(vectors) and not settings.steps
    spanned = d > 2 * n if settings.steps else prefers_span(vectors)
    if searched:
        yield from (Pass("sketch", dtype), Pass("probe", dtype))
        yield from _descent(2 * n, _SHORT, _DOUBLE)
        yield from _descent(2 * n, _SUBSPACE, _DOUBLE)
    if spanned:
        usual = ["difference_gram", "form", "sketch"] if quick else ["gram", "form"]
        yield from (Pass(name, dtype) for name in [*usual, "gram", "measure", "gather"])
    if not (spanned and settings.steps):  # also where a span or a search falls short of `tol`
        yield from _descent(n, d, dtype)
    if settings.steps:
        yield Pass("form", dtype)
    if spanned or settings.steps:
        yield from _descent(n, min(n, d) if spanned else d, _DOUBLE)


def _descent(n: int, d: int, dtype: np.dtype[Any]) -> Iterator[Pass]:
    """The passes of `descend`."""
    if n * d >= LARGE:
        names = "pull_short" if d <= _SHORT else "pull", "measure", "gather"
        yield from (Pass(name, dtype) for name in names)
    if n >= LARGE // 4:
        yield Pass("slope", _DOUBLE)
