import contextlib
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_geomedian.updates import npy


@pytest.mark.parametrize(
    "array",
    [np.array(3), np.arange(6.0).reshape(2, 3).T, np.arange(4, dtype=">f4"), np.zeros((0, 2), "?")],
)
def test_agrees_with_numpy_both_ways(array):
    saved = io.BytesIO()
    np.save(saved, array)
    for copy in (npy.view(saved.getvalue()), np.load(io.BytesIO(npy.to_bytes(array)))):
        assert copy.dtype == array.dtype
        assert np.array_equal(copy, array)


@given(st.integers(0, 140), st.binary(max_size=12), st.integers(0, 12))
def test_damaged_bytes_give_an_array_within_them_or_bad_array(place, insert, cut):
    data = npy.to_bytes(np.ones((2, 3), "f4"))
    data = data[:place] + insert + data[place + cut :]
    with contextlib.suppress(npy.BadArray):
        assert npy.view(data).nbytes < len(data)
