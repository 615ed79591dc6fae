import contextlib
import io
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fl_geomedian.files import npy
from fl_geomedian.model.conversion import conform
from tests.support.npy_mutations import DTYPES, SHAPES, check_one, framed, saved

pytestmark = pytest.mark.filterwarnings("error")


def header(descr="'<f4'", order="False", shape="(3,)"):
    return f"{{'descr': {descr}, 'fortran_order': {order}, 'shape': {shape}, }}\n"


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_agrees_with_numpy_both_ways(dtype):
    for shape, order in itertools.product(SHAPES, "CF"):
        values = np.arange(math.prod(shape)).reshape(shape) * (1 + 2j if dtype.kind == "c" else 1)
        array = np.array(values, dtype, order=order)
        data = saved(array)
        for copy in (npy.view(data), np.load(io.BytesIO(npy.to_bytes(array)))):
            assert copy.dtype == array.dtype
            assert np.array_equal(copy, array)
        assert npy.view(data).base is data


@pytest.mark.parametrize("version", [1, 2, 3])
def test_other_writers_may_space_quote_and_order_the_header_otherwise(version):
    text = '{"shape":(1,3),"fortran_order":False,"descr":"<u1"}'
    assert npy.view(framed(text, b"\1\2\3", version)).tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("text", "size", "reason"),
    [
        (header("('<f4', {'names': ['a'], 'formats': ['<f4'], 'titles': [[1]]})"), 12, "corrupt"),
        (header("[('a', '<f4')]"), 12, "corrupt"),
        (header("True"), 12, "corrupt"),
        (header("'<f16'"), 48, "dtype '<f16'"),
        (header("'<c32'"), 96, "dtype '<c32'"),
        (header("'<M8[s]'"), 24, "dtype"),
        (header("'|O'"), 24, "dtype"),
        (header("'=f4'"), 12, "dtype"),
        (header(order="0"), 12, "corrupt"),
        (header(shape="(3)"), 12, "corrupt"),
        (header(shape="'3'"), 12, "corrupt"),
        (header(shape="(-1,)"), 12, "corrupt"),
        (header(shape="(True,)"), 4, "corrupt"),
        (header(shape=(1,) * 65), 4, "impossible shape"),
        (header("'|b1'", shape=(0, 2**61)), 0, "impossible shape"),
        (header(shape=(2**31, 0, 2**31)), 0, "impossible shape"),
        (header(shape=(2**62, 4)), 0, "does not match"),
        (header(), 13, "does not match"),
        (header().replace("fortran_order", "shape"), 12, "corrupt"),
        (header() + "# more", 12, "corrupt"),
        (header() + " " * 5000, 12, "oversize"),
    ],
    ids=lambda value: str(value)[:70],
)
def test_all_but_a_plain_header_is_refused(text, size, reason):
    with pytest.raises(npy.BadArray, match=reason):
        npy.view(framed(text, bytes(size)))


def test_every_true_boolean_is_one():
    array = npy.view(framed(header("'|b1'", "True", "(2, 2)"), b"\0\2\xff\0"))
    assert array.view("u1").tolist() == [[0, 1], [1, 0]]
    assert not array.flags.writeable


@pytest.mark.parametrize("shape", [(2, 3), (300, 200), (1,) * 62 + (300, 200)], ids=len)
def test_every_dtype_conforms_to_every_other_but_complex_to_real(shape):
    values = np.random.default_rng(0).integers(2, size=shape)
    for own, wanted in itertools.product(DTYPES, DTYPES[:14]):
        array, like = values.astype(own, order="F"), np.empty(shape, wanted)
        if own.kind == "c" and wanted.kind != "c":
            with pytest.raises(npy.BadArray, match="not real"):
                conform(array, like)
        else:
            cast = conform(array, like)
            assert cast.dtype == wanted
            assert np.array_equal(cast, values)


@pytest.mark.parametrize(
    ("value", "dtype"),
    [(0.5, "i8"), (np.nan, "?"), (np.inf, "i4"), (2.0**63, "i8"), (-1, "u8"), (2, "?")],
)
def test_integers_and_booleans_must_fit_exactly(value, dtype):
    with pytest.raises(npy.BadArray, match="cannot"):
        conform(np.array(value), np.empty((), dtype))


def test_floats_overflow_without_a_warning():
    assert conform(np.array(1e300 + 1j), np.empty((), "c8")) == complex(np.inf, 1)


def test_mutated_bytes_are_refused_or_read_as_numpy_reads_them():
    rng = np.random.default_rng(0)
    assert 600 < sum(check_one(rng) for _ in range(3000)) < 2400


@given(st.integers(0, 140), st.binary(max_size=12), st.integers(0, 12))
def test_damaged_bytes_give_an_array_within_them_or_bad_array(place, insert, cut):
    data = npy.to_bytes(np.ones((2, 3), "f4"))
    data = data[:place] + insert + data[place + cut :]
    with contextlib.suppress(npy.BadArray):
        assert npy.view(data).nbytes < len(data)
