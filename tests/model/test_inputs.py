import copy
import subprocess
import sys
from collections import OrderedDict

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fl_geomedian import geometric_median
from fl_geomedian.checks.arrays import flat_range

pytestmark = pytest.mark.usefixtures("passes")


def cloud(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("stacked", [True, False])
def test_tensors_keep_their_dtype_and_values(dtype, stacked):
    points = torch.tensor(cloud(9, 20, 10)).to(dtype)
    points[0] = torch.finfo(dtype).max
    before = points.clone()
    median = geometric_median(points.requires_grad_() if stacked else list(points)).median
    expected = geometric_median(before.double().numpy()).median
    assert (median.dtype, median.shape) == (dtype, (20, 10))
    assert median.double().numpy() == pytest.approx(expected, abs=2 * torch.finfo(dtype).eps + 1e-6)
    assert torch.equal(points, before)


def test_state_dicts_are_matched_by_key_and_counters_stay_out_of_the_distance():
    values = cloud(5, 206)
    states = [
        OrderedDict(
            weight=torch.tensor(row[:200].reshape(20, 10), dtype=torch.float32),
            count=torch.tensor(2**60 + number),
            bias=torch.tensor(row[200:]),
            mask=torch.tensor([True, number == 0]),
            nothing=torch.zeros(0, 3),
        )
        for number, row in enumerate(values)
    ]
    states[0]["count"] = torch.tensor(-(2**63))
    states[3] = OrderedDict(reversed(states[3].items()))
    before = copy.deepcopy(states)
    result, flat = geometric_median(states), geometric_median(values)
    assert type(result.median) is OrderedDict
    assert [(k, v.dtype, v.shape) for k, v in result.median.items()] == [
        (k, v.dtype, v.shape) for k, v in states[0].items()
    ]
    assert result.median["count"].item() == 2**60 + 2
    assert result.median["mask"].tolist() == [True, False]
    assert result.median["bias"].numpy() == pytest.approx(flat.median[200:], abs=1e-5)
    assert result.distances == pytest.approx(flat.distances, rel=1e-5)
    assert all(torch.equal(a[k], b[k]) for a, b in zip(states, before, strict=True) for k in a)


def test_lists_of_layers_and_plain_numbers():
    layers = geometric_median([[np.full(2, v, "f4"), np.array(v)] for v in (1.0, 2.0, 9.0)]).median
    assert isinstance(layers, list)
    assert [(x.dtype, x.tolist()) for x in layers] == [("f4", [2, 2]), ("f8", 2)]
    assert geometric_median(np.array([[0], [1]])).median.tolist() == [0.5]
    assert geometric_median(torch.tensor([[0], [1]])).median.tolist() == [0.5]
    assert geometric_median([1, 2, 90]).median == 2
    assert geometric_median([{"n": np.array(v)} for v in (1, 2, 90)]).median == {"n": 2}


def test_memory_order_byte_order_and_dtype_of_a_minority_change_nothing():
    points = cloud(9, 30, 40).astype("f4")
    odd = list(points)
    odd[0] = points[0].astype("f8")
    odd[1] = np.asfortranarray(points[1])
    odd[2] = points[2].astype(">f4")
    odd[3] = np.repeat(points[3], 2, axis=1)[:, ::2]
    median = geometric_median(odd).median
    assert median.dtype == np.float32
    assert median == pytest.approx(geometric_median(points).median, abs=1e-6)
    columns = np.asfortranarray(points.reshape(9, -1))[::-1]
    assert geometric_median(columns).median == pytest.approx(median.ravel(), abs=1e-6)


@given(st.permutations(range(3)), st.integers(0, 59), st.integers(1, 60))
def test_flat_ranges_of_strided_arrays(axes, start, length):
    array, stop = np.arange(60).reshape(3, 4, 5).transpose(axes), min(start + length, 60)
    assert np.array_equal(flat_range(array, start, stop), array.ravel()[start:stop])


@pytest.mark.parametrize(("n", "d"), [(9, 3), (9, 3000), (400, 900)])
@pytest.mark.parametrize("column", [1, slice(None)])
def test_non_finite_points_are_left_out_and_reported(n, d, column):
    points = cloud(n, d)
    points[0] = 0
    points[0, column], points[4, column] = np.nan, -np.inf
    with pytest.warns(RuntimeWarning, match="left out: 0, 4"):
        result = geometric_median(points)
    assert result.excluded == (0, 4)
    assert result.coefficients[[0, 4]].tolist() == [0, 0]
    assert result.distances[[0, 4]].tolist() == [np.inf, np.inf]
    assert np.array_equal(result.median, geometric_median(np.delete(points, [0, 4], 0)).median)


@pytest.mark.parametrize(
    ("points", "options", "error", "words"),
    [
        ([], {}, ValueError, "no points"),
        (np.zeros((0, 3)), {}, ValueError, "no points"),
        ([[np.nan], [np.inf]], {}, ValueError, "no point is left"),
        ([np.zeros(2), np.zeros(3)], {}, ValueError, r"point 1 has shape \(3,\)"),
        ([{"a": [1.0]}, {"a": [1.0, 2]}], {}, ValueError, "entry 'a' of point 1"),
        ([{"a": 1.0}, {"b": 1.0}], {}, ValueError, "point 1 lacks the key 'a'"),
        ([{"a": 1.0}, {"a": 1.0, "b": 1}], {}, ValueError, "point 1 has the key 'b'"),
        ([[np.ones(1)], [np.ones(1)] * 2], {}, ValueError, "point 1 has 2 layers"),
        ([{"a": 1.0}, np.ones(1)], {}, TypeError, "point 1 is a ndarray"),
        ([["x"], ["y"]], {}, TypeError, "point 0 has dtype"),
        ([np.ones(2), np.ones(2), np.ones(2, complex)], {}, TypeError, "point 2 has dtype complex"),
        ({"a": 1}, {}, TypeError, "not dict"),
        ([[1], [2]], {"weights": [1, -1]}, ValueError, "weight 1 is -1"),
        ([[1], [2]], {"weights": [np.nan, 1]}, ValueError, "weight 0 is nan"),
        ([[1], [2]], {"weights": [0, 0]}, ValueError, "all weights are zero"),
        ([[1], [2]], {"weights": [1]}, ValueError, "2 points"),
        ([[1], [2]], {"tol": -1}, ValueError, "tol"),
    ],
)
def test_errors_name_the_item(points, options, error, words):
    with pytest.raises(error, match=words):
        geometric_median(points, **options)


def test_huge_weights_do_not_overflow():
    assert geometric_median([[0], [1], [5]], [1e308] * 3).median == [1]


def test_the_import_is_light():
    code = "import sys, fl_geomedian; assert not {'torch', 'flwr', 'numba'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
