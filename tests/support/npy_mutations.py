"""Structured mutations of `.npy` bytes, and a check of the reader against `np.load`.

For a long run: `python -m tests.support.npy_mutations SECONDS [SEED]`.
"""

import io
import math
import re
import sys
import time
import warnings
from collections import Counter

import numpy as np

from fl_geomedian.files import npy
from fl_geomedian.model.conversion import conform

CODES = ["b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", "c8", "c16"]
DTYPES = list(dict.fromkeys(np.dtype(order + code) for order in "<>" for code in CODES))
SHAPES = [(), (1,), (5,), (0,), (2, 3), (3, 0, 2), (2, 3, 4), (1,) * 62 + (2, 3)]

_ODD_DTYPES = [
    *map(repr, ["|O", "<U1", "|S4", "|V4", "<M8[s]", "<m8", "<f16", "<c32", "<f1", "<i3", "<b2"]),
    *map(repr, ["f4", "=f4", "|f4", "float32", "", "<f4,<f4", "(2,)<f2", "<f04", "<f4\n", "é"]),
    "[('a', '<f4')]",
    "[('', '|V4')]",
    "('<f2', (2,))",
    "('<f4', ())",
    "('<i4', [('a', '<i2'), ('b', '<i2')])",
    "('<f4', {'names': ['a'], 'formats': ['<f4'], 'titles': [[1]]})",
    "b'<f4'",
    "'<' 'f4'",
    r"'\x3cf4'",
]
_ODD_LENGTHS = [0, 0, 1, -1, 2**31, 2**32 + 1, 2**61, 2**63 - 1, 2**64, 10**400, True, 1.0, None]
_ODD_LENGTHS += ["01", "0x2", "1_0", "3L", "+2", "٣", "(1,)"]
_TOKENS = [*" \t\r\n\0,:(){}[]'\"#\\-0", "None", "True", "False", "1", "()", "(3)", "[3]", "1e999"]
_TOKENS += ["'shape'", "'descr'", "(" * 300, "-" * 3000 + "1", " " * 3000, "1," * 1500]
_VALUES = {
    "descr": r"(?<='descr': )'[^']*'",
    "order": r"True|False",
    "shape": r"(?<='shape': )\([^)]*\)",
}


def saved(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def framed(header, body=b"", version=1):
    """`.npy` bytes with any text for a header."""
    text = header.encode("utf-8", "surrogateescape")[:65535]
    length = len(text).to_bytes(2 if version == 1 else 4, "little")
    return b"\x93NUMPY" + bytes([version, 0]) + length + text + body


def mutated(data: bytes, rng: np.random.Generator) -> bytes:
    """`data` after one to three mutations. Some results are well-formed arrays of any values."""
    for _ in range(_pick([1, 1, 2, 3], rng)):
        if rng.random() < 0.2:
            data = _damaged(data, rng)
        else:
            data = framed(*_pick(_MUTATORS, rng)(*_split(data), rng), _pick([1, 1, 1, 2, 3], rng))
    return data


def _pick(choices, rng):
    return choices[rng.integers(len(choices))]


def _split(data):
    first = 10 if data[6:7] == b"\x01" else 12
    start = first + int.from_bytes(data[8:first], "little")
    return data[first:start].decode("utf-8", "surrogateescape"), data[start:]


def _with(header, field, value):
    return re.sub(_VALUES[field], lambda _: value, header, count=1)


def _lengths(header):
    found = re.search(_VALUES["shape"], header)
    return [int(word) for word in re.findall(r"[0-9]{1,20}", found[0])] if found else []


def _tuple(lengths):
    return "(" + "".join(f"{length}, " for length in lengths) + ")"


def _damaged(data, rng):
    place = rng.integers(min(len(data), _pick([12, 128, len(data)], rng)) + 1)
    cut = _pick([0, 1, 1, 8, len(data)], rng)
    return data[:place] + rng.bytes(_pick([0, 1, 1, 8], rng)) + data[place + cut :]


def _other_dtype(header, body, rng):
    dtype, count = _pick(DTYPES, rng), math.prod(_lengths(header))
    if count <= len(body):
        body = (
            rng.bytes(count * dtype.itemsize) if rng.integers(2) else bytes(count * dtype.itemsize)
        )
    return _with(header, "descr", repr(dtype.str)), body


def _odd_dtype(header, body, rng):
    return _with(header, "descr", _pick(_ODD_DTYPES, rng)), body


def _same_size(header, body, rng):
    lengths = _lengths(header)
    lengths = _pick([lengths, lengths[::-1], [math.prod(lengths[:64])]], rng)
    return _with(header, "shape", _tuple(lengths + [1] * _pick([0, 1, 31, 62, 64], rng))), body


def _odd_shape(header, body, rng):
    lengths = [_pick(_ODD_LENGTHS, rng) for _ in range(rng.integers(4))]
    return _with(header, "shape", _tuple(lengths)), b"" if 0 in lengths else body


def _other_order(header, body, rng):
    return _with(header, "order", _pick(["True", "False"], rng)), body


def _odd_value(header, body, rng):
    return _with(header, _pick(list(_VALUES), rng), _pick(_TOKENS, rng)), body


def _other_entries(header, body, rng):
    entries = re.findall(r"'\w+': (?:\([^)]*\)|[^,]*)", header)
    entries += _pick([[], [], entries[:1], ["'extra': True"]], rng)
    entries = [entries[k] for k in rng.permutation(len(entries))][_pick([0, 0, 1], rng) :]
    return "{" + _pick([",", ", ", " , "], rng).join(entries) + "}\n", body


def _other_token(header, body, rng):
    tokens = re.findall(r"'[^']*'|\w+| +|.", header, re.DOTALL)
    place = rng.integers(len(tokens) + 1)
    tokens[place : place + rng.integers(2)] = [_pick(["", _pick(_TOKENS, rng)], rng)]
    return "".join(tokens), body


def _other_values(header, body, rng):
    # The largest floats, infinities, signalling NaNs and the least subnormals.
    patterns = ["ff", "7f", "02", "80", "007c", "ffff7f7f", "0000807f", "0100807f", "01000000"]
    patterns += ["ffffffffffffef7f", "010000000000f07f", "000000000000e043"]
    pattern = _pick([*map(bytes.fromhex, patterns), rng.bytes(61)], rng)
    size = _pick([len(body), min(len(body), 8)], rng)
    return header, (pattern * (size // len(pattern) + 1))[:size] + body[size:]


_MUTATORS = [_other_dtype, _odd_dtype, _same_size, _odd_shape, _other_order, _odd_value]
_MUTATORS += [_other_entries, _other_token, _other_values]


def check_one(rng):
    """Read one mutated array. Return whether it was accepted, in which case NumPy must agree."""
    array = np.ones(_pick(SHAPES, rng), _pick(DTYPES, rng), order=_pick("CF", rng))
    data = mutated(saved(array), rng)
    try:
        ours = npy.view(data)
    except npy.BadArray as fault:
        assert str(fault).isascii() and str(fault).isprintable() and len(str(fault)) < 200, data
        assert not _as_numpy_writes_it(data), data
        return False
    theirs = np.load(io.BytesIO(data))
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), data
    assert ours.dtype in DTYPES and ours.dtype.names is None and not ours.flags.writeable, data
    plain = theirs.view("u1") != 0 if theirs.dtype == bool else theirs
    assert ours.tobytes() == plain.tobytes(), data
    like = np.empty(ours.shape, _pick(DTYPES, rng))
    try:
        cast = conform(ours, like)
    except npy.BadArray:
        assert like.dtype.kind in ("biuf" if ours.dtype.kind == "c" else "biu"), data
    else:
        assert (cast.shape, cast.dtype) == (like.shape, like.dtype), data
        assert like.dtype.kind in "fc" or cast.ravel().tolist() == ours.ravel().tolist(), data
    return True


def _as_numpy_writes_it(data):
    """Whether `data` is just what `np.save` gives for some numbers that the reader must take."""
    if math.prod(filter(None, _lengths(_split(data)[0])[:100])) > 2**20:  # NumPy would allocate
        return False
    try:
        with warnings.catch_warnings(action="ignore"):
            array = np.load(io.BytesIO(data))
            return array.dtype in DTYPES and array.dtype.names is None and saved(array) == data
    except Exception:
        return False


if __name__ == "__main__":
    warnings.simplefilter("error")
    end, accepted = time.monotonic() + float(sys.argv[1]), Counter()
    generator = np.random.default_rng([int(word) for word in sys.argv[2:]] or None)
    while time.monotonic() < end:
        accepted[check_one(generator)] += 1
    print(f"{accepted[True]} accepted and {accepted[False]} refused, with no fault")
