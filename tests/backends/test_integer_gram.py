import os
import subprocess
import sys

import numpy as np
import pytest

from fl_geomedian.backends.numba_backend.integer_gram import difference_gram
from fl_geomedian.backends.numba_backend.sketch import sketch
from fl_geomedian.model.layer import Layer
from fl_geomedian.model.vectors import Vectors

LARGEST = np.finfo("f4").max


def error(points, parents, cuts=()):
    """The worst error of an inner product, over the product of the two norms."""
    layers = [Layer(list(part), part.dtype) for part in np.split(points, cuts, axis=1)]
    gram = difference_gram(Vectors(layers, np.arange(len(points))), parents)
    gaps = points.astype(float) - points[parents]
    norms = np.linalg.norm(gaps, axis=1)
    assert not gram[norms == 0].any()
    return np.max(abs(gram - gaps @ gaps.T) / np.outer(*[np.where(norms, norms, 1)] * 2))


@pytest.mark.parametrize("n", [1, 2, 5, 8, 23])
@pytest.mark.parametrize("d", [1, 31, 33, 1024, 1025, 70_000])
def test_the_error_falls_with_the_root_of_the_length(n, d):
    rng = np.random.default_rng(0)
    points, parents = rng.standard_normal((n, d), "f4"), rng.integers(n, size=n)
    assert error(points, parents, [d // 3] * (d > 2)) < 6e-4 / np.sqrt(d)


@pytest.mark.parametrize(
    "row",
    [
        lambda d: np.full(d, LARGEST),
        lambda d: np.full(d, 1e-45),
        lambda d: np.resize([LARGEST, -LARGEST, 1e-45], d),
        lambda d: np.resize([1] + [0] * 15, d),  # all in one lane
        lambda d: np.resize([1] + [1.5e-5] * 1023, d),  # all but one round to zero
        lambda d: np.geomspace(1e-45, 1e38, d),
    ],
)
def test_no_values_overflow_or_round_past_the_bound(row):
    points = np.outer([0, 1, -1, 1, 0], row(5000)).astype("f4")
    points[4] = np.random.default_rng(0).normal(size=5000)
    assert error(points, np.array([0, 0, 1, 2, 0])) < 5e-4


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_non_finite_row_spoils_only_its_own_products(bad):
    points = np.random.default_rng(0).standard_normal((6, 3000), "f4")
    points[2, 1500] = bad
    with np.errstate(all="ignore"):
        gram = difference_gram(Vectors.of(points), np.zeros(6, int))
        sketched = sketch(Vectors.of(points), b"")
    assert np.isnan(gram[2, 2])
    assert np.isfinite(np.delete(np.delete(gram, 2, 0), 2, 1)).all()
    assert np.isfinite(sketched).all(axis=1).tolist() == [row != 2 for row in range(6)]


@pytest.mark.parametrize("columns", [slice(None), [0], [5, 4101], slice(0, None, 4096)])
def test_a_sketch_keeps_squared_distances_on_average(columns):
    points = np.tile(np.random.default_rng(0).standard_normal(20_000, "f4"), (2, 1))
    points[1, columns] += 0.001
    gaps = [np.subtract(*sketch(Vectors.of(points), bytes(seed))) for seed in range(100)]
    ratios = np.sum(np.square(gaps), axis=1) / np.sum(np.subtract(*points) ** 2)
    assert ratios.mean() == pytest.approx(1, abs=0.25)
    assert ratios.min() > 0.002


@pytest.mark.slow
def test_a_cpu_without_wide_registers(tmp_path):
    code = "from tests.backends.test_integer_gram import *; rng = np.random.default_rng(0); "
    code += "print(error(rng.standard_normal((9, 2500), 'f4'), rng.integers(9, size=9)))"
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | generic)
    assert float(output) < 8e-4 / np.sqrt(2500)
