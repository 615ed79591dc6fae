import numpy as np
import pytest

from fl_geomedian.model.conversion import converted, in_common_order


@pytest.mark.parametrize(
    "shape", [(), (7, 3), (600_000,), (3, 40_000), (230, 170), (130, 40, 3, 3)]
)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["f2", ">f2", ">f4", "f8", "i1"])
def test_conversion_equals_numpys(shape, order, dtype):
    values = np.random.default_rng(0).uniform(-1, 1, shape) ** 7 * 100
    array = np.array(values, dtype, order=order)
    result = converted(array, np.dtype("f4"))
    assert result.flags.c_contiguous
    assert result.dtype == "f4"
    assert np.array_equal(result, array.astype("f4"))


def test_only_arrays_in_the_rarer_order_are_copied():
    array = np.arange(6.0).reshape(2, 3)
    models = [{"a": array.copy(a), "b": array.copy(b)} for a, b in ("CF", "CF", "FC")]
    ordered, flipped = in_common_order(models)
    assert flipped == {"b"}
    for model, before, kept in zip(ordered, models, [True, True, False], strict=True):
        assert np.array_equal(model["a"], array)
        assert np.array_equal(model["b"], array.T)
        for key in "ab":
            assert model[key].flags.c_contiguous
            assert np.shares_memory(model[key], before[key]) == kept
