import numpy as np
import pytest

from fl_geomedian.backends.choice import choose
from fl_geomedian.model.vectors import Vectors


@pytest.mark.parametrize(
    ("shape", "dtype", "tol", "embedding", "expected"),
    [
        ((20, 10**6), "f4", 1e-6, False, "numba: tree anchored direct"),
        ((20, 10**6), "f2", 1e-6, True, "numba: tree anchored"),
        ((20, 10**6), "f4", 1e-9, False, "numba: anchored direct"),
        ((20, 10**6), "f8", 1e-6, False, "numba: anchored direct"),
        ((1000, 10**5), "f4", 1e-6, False, "numba: direct"),
        ((1000, 10**5), "f4", 1e-6, True, "numba: tree anchored"),
        ((300, 10**6), "f4", 1e-6, False, "numba: tree anchored direct"),
        ((10**4, 1000), "f4", 1e-6, False, "numba: direct"),
        ((20, 1000), "f4", 1e-6, False, "numpy: anchored direct"),
        ((20, 3), "f8", 1e-6, True, "numpy: direct"),
    ],
)
def test_the_routes_that_the_docs_promise(shape, dtype, tol, embedding, expected):
    vectors = Vectors.of(np.broadcast_to(np.zeros((), dtype), shape))
    backend, route = choose(vectors, tol, embedding=embedding)
    assert f"{backend}: {' '.join(path.value for path in route.paths)}" == expected
