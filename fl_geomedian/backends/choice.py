"""Pick the back end and the paths for some data. No other module decides either."""

import logging
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

from fl_geomedian.backends.interface import Path, Route
from fl_geomedian.checks.types import Array
from fl_geomedian.model.vectors import Vectors

if TYPE_CHECKING:
    from fl_geomedian.backends.numpy_backend import NumpyPasses

# Each is imported when it is first chosen, since numba and torch are slow to load.
BACKENDS = {
    "numpy": ("fl_geomedian.backends.numpy_backend", "NumpyPasses"),
    "numba": ("fl_geomedian.backends.numba_backend.backend", "NumbaPasses"),
    "torch": ("fl_geomedian.backends.torch_backend", "TorchPasses"),
}

LARGE = 1 << 18  # numbers from which kernels repay the second that it takes to load them
# Points from which a Gram matrix's n²d operations cost more than direct passes. Very long vectors
# stay with it for longer, since direct passes hold about twenty of them in float64.
_MANY, _MANY_IF_VERY_LONG, _VERY_LONG = 200, 512, 500_000
_SHORT = 64  # up to this length, a Gram matrix saves less than its set-up costs
_LONG = 8192  # from this length on, a sketch is much shorter than the points themselves
_FLOAT32_TOL = 2e-7  # the least `tol` at which float32 data may trade digits for speed
# In spreads, for such data. Smaller would let a group that is nested at many scales cost more
# passes; larger would begin to show in a float32 result.
_FLOAT32_RESOLUTION = 1e-9

_unusable: set[str] = set()  # back ends that failed to load


class Choice(NamedTuple):
    """A key of `BACKENDS`, and the route to take there."""

    backend: str
    route: Route


def choose(vectors: Vectors, tol: float, *, embedding: bool = False) -> Choice:
    """Decide by shape, dtype and device, without reading a value. See `Passes.route`."""
    n, d = vectors.n, vectors.d
    large, relaxed = n * d >= LARGE, vectors.single_precision and tol >= _FLOAT32_TOL
    on_host = not any(layer.on_device for layer in vectors.layers)
    if vectors.on_device:
        backend, spanned = "torch", d > n
    else:
        backend = "numba" if large and on_host and "numba" not in _unusable else "numpy"
        few = n <= (_MANY_IF_VERY_LONG if d > _VERY_LONG else _MANY)
        spanned = d > 2 * n and (embedding or (few and d > _SHORT))
    fast = relaxed and backend == "numba"
    taken = {
        Path.TREE: fast and spanned,
        Path.ANCHORED: spanned,
        # On a device, direct passes would bring the data to the host.
        Path.DIRECT: not (spanned and (embedding or backend == "torch")),
    }
    paths = tuple(path for path in taken if taken[path])
    coarse = relaxed and large and not fast  # what the tree turns down needs every digit
    sketch = fast and n > _MANY and d >= _LONG
    return Choice(backend, Route(paths, coarse, _FLOAT32_RESOLUTION * relaxed, sketch))


def open_passes(vectors: Vectors) -> "NumpyPasses":
    """The chosen back end's passes over `vectors`. If numba cannot be used, NumPy stands in."""
    backend = choose(vectors, 0).backend
    try:
        return load_backend(backend)(vectors)
    except Exception as error:
        if backend != "numba":
            raise
        _give_up_numba(error)
        return open_passes(vectors)


def stream_kernels(rows: Sequence[Array]) -> ModuleType | None:
    """The kernels for rows that were read from files, if they suit these and repay loading."""
    if len(rows) * len(rows[0]) < LARGE or len(rows) > _MANY or "numba" in _unusable:
        return None
    try:
        kernels = import_module("fl_geomedian.backends.numba_backend.streams")
    except Exception as error:
        _give_up_numba(error)
        return None
    return kernels if kernels.takes(rows) else None


def _give_up_numba(error: Exception) -> None:
    _unusable.add("numba")
    logging.getLogger("fl_geomedian").warning(
        "numba cannot be used (%s); large medians will be as exact, but slower", error
    )


def load_backend(name: str) -> "type[NumpyPasses]":
    """Import a back end."""
    module, passes = BACKENDS[name]
    return getattr(import_module(module), passes)  # type: ignore[no-any-return]
