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

LARGE = 1 << 18  # From this many numbers on, kernels repay the second that it takes to load them.
# Beyond this many points, a Gram matrix's n²d operations cost more than direct passes. The limit is
# higher for very long vectors, since direct passes hold about twenty of them in float64.
_MANY, _MANY_IF_VERY_LONG, _VERY_LONG = 200, 512, 500_000
_SHORT = 64  # Up to this length, a Gram matrix saves less than its set-up costs.
_LONG = 8192  # From this length on, a sketch is much shorter than the points themselves.
_FLOAT32_TOL = 2e-7  # From this `tol` on, float32 data may trade digits for speed.
# In such data, points within this many spreads count as one. With a smaller value, a group that is
# nested at many scales would cost more passes. A larger one would show in a float32 result.
_FLOAT32_RESOLUTION = 1e-9

# From this many numbers in a peer's update, a few rounds repay the loading of the peers' kernels.
_LARGE_FOR_PEERS = 1 << 21

_unusable: set[str] = set()  # These back ends failed to load.
_peer_kernels: dict[int, ModuleType] = {}  # These are ready, by the length of their blocks.


class Choice(NamedTuple):
    """A key of `BACKENDS`, and the route to take there."""

    backend: str
    route: Route


def choose(vectors: Vectors, tol: float, *, embedding: bool = False) -> Choice:
    """Choose a back end and a route by shape, dtype and device, without reading a value.

    Parameters
    ----------
    vectors
        The points.
    tol
        The residual to reach.
    embedding
        Whether the caller needs coordinates for the points, as the defences do, and not just a
        median.

    Returns
    -------
    The name of the back end, and the paths to try in order.

    Examples
    --------
    >>> import numpy as np
    >>> choose(Vectors.of(np.zeros((5, 3))), tol=1e-6).backend
    'numpy'
    """
    n, d = vectors.n, vectors.d
    large = n * d >= LARGE
    single_precision_ok = vectors.single_precision and tol >= _FLOAT32_TOL
    on_host = not any(layer.on_device for layer in vectors.layers)
    if vectors.on_device:
        backend, use_gram = "torch", d > n
    else:
        backend = "numba" if large and on_host and "numba" not in _unusable else "numpy"
        few = n <= (_MANY_IF_VERY_LONG if d > _VERY_LONG else _MANY)
        use_gram = d > 2 * n and (embedding or (few and d > _SHORT))
    fast = single_precision_ok and backend == "numba"
    taken = {
        Path.TREE: fast and use_gram,
        Path.ANCHORED: use_gram,
        # On a device, direct passes would bring the data to the host.
        Path.DIRECT: not (use_gram and (embedding or backend == "torch")),
    }
    paths = tuple(path for path in taken if taken[path])
    # Data that the tree path rejects needs every digit, so its fallback is never coarse.
    coarse = single_precision_ok and large and not fast
    resolution = _FLOAT32_RESOLUTION if single_precision_ok else 0.0
    sketch = fast and n > _MANY and d >= _LONG
    return Choice(backend, Route(paths, coarse, resolution, sketch))


def open_passes(vectors: Vectors) -> "NumpyPasses":
    """Return the chosen back end's passes over `vectors`. NumPy stands in if numba fails."""
    backend = choose(vectors, 0).backend
    try:
        return load_backend(backend)(vectors)
    except Exception as error:
        if backend != "numba":
            raise
        _give_up_numba(error)
        return open_passes(vectors)


def stream_kernels(rows: Sequence[Array]) -> ModuleType | None:
    """Return the kernels for rows read from files, or None if they do not suit these rows."""
    if len(rows) * len(rows[0]) < LARGE or len(rows) > _MANY or "numba" in _unusable:
        return None
    try:
        kernels = import_module("fl_geomedian.backends.numba_backend.streams")
    except Exception as error:
        _give_up_numba(error)
        return None
    return kernels if kernels.takes(rows) else None


def load_peer_kernels(length: int, dtype: object, block_length: int) -> None:
    """Prepare the peers' kernels, if they suit an update of this length and dtype.

    This may take seconds, so a peer calls it before a round, while no timeout is running.
    """
    suits = length >= _LARGE_FOR_PEERS and dtype == "float32"
    if not suits or block_length in _peer_kernels or "numba" in _unusable:
        return
    try:
        kernels = import_module("fl_geomedian.backends.numba_backend.peer_kernels")
        kernels.compile_all(block_length)
    except Exception as error:
        _give_up_numba(error)
    else:
        _peer_kernels[block_length] = kernels


def peer_kernels(block: Array) -> ModuleType | None:
    """Return the peers' kernels if they are loaded and suit this block. This never compiles."""
    suits = block.dtype == "float32" and block.flags.carray
    return _peer_kernels.get(len(block)) if suits else None


def _give_up_numba(error: Exception) -> None:
    _unusable.add("numba")
    logging.getLogger("fl_geomedian").warning(
        "numba cannot be used (%s); large medians will be as exact, but slower", error
    )


def load_backend(name: str) -> "type[NumpyPasses]":
    """Import a back end."""
    module, passes = BACKENDS[name]
    return getattr(import_module(module), passes)  # type: ignore[no-any-return]
