"""The path for accelerators, on CPU tensors that pass for theirs."""

import numpy as np
import pytest
import torch

from fl_geomedian import geometric_median
from tests.support.problems import known_median, norm


@pytest.fixture
def crossings(monkeypatch):
    """The size of each tensor that is handed to NumPy."""
    sizes, real = [], torch.Tensor.numpy
    monkeypatch.setattr("fl_geomedian.model.points.on_accelerator", torch.is_tensor)
    monkeypatch.setattr(
        torch.Tensor, "numpy", lambda t, **k: sizes.append(t.numel()) or real(t, **k)
    )
    return sizes


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize(
    "options", [{}, {"per_layer": True}, {"exclude": "b"}, {"num_malicious_nodes": 3}]
)
def test_only_n_by_n_numbers_cross_to_the_host(crossings, dtype, options):
    rows = torch.tensor(np.random.default_rng(0).normal(size=(12, 30_000))).to(dtype)
    rows[0, -1], rows[1, 5], rows[2] = torch.nan, torch.finfo(dtype).max, 1000
    states = [
        {"w": row[:-500].reshape(59, 500).T, "b": row[-500:], "mask": row[:300] > 0} for row in rows
    ]
    with pytest.warns(RuntimeWarning, match="left out: 0"):
        result = geometric_median(states, origin=states[5], **options)
    assert result.converged and max(crossings) <= 13 * 13
    on_host = [
        {k: (v.double() if v.is_floating_point() else v).numpy() for k, v in s.items()}
        for s in states
    ]
    expected = geometric_median(on_host[1:], origin=on_host[5], **options).median
    for key, tensor in result.median.items():
        assert tensor.dtype == states[0][key].dtype
        eps = torch.finfo(dtype).eps
        assert np.allclose(tensor.double().numpy(), expected[key], rtol=eps, atol=1e-6)


def test_a_stacked_tensor_stays_unchanged_and_on_its_device(crossings):
    points, weights = known_median(20, 20_000)
    tensor = torch.tensor(points)
    median = geometric_median(tensor, weights, tol=1e-12).median
    assert max(crossings) <= 20 * 20
    assert norm(median.numpy()) <= 1e-9 and np.array_equal(tensor.numpy(), points)
