"""The sketch of `peers/certificate.py` for a block of float32, as one Fourier transform.

The 32 rows of a block are transposed, so that each step of the transform is one vector operation.
Sixteen rows are the real parts, and sixteen the imaginary parts. A row's cosine transform follows
from the Fourier transform of its even columns and then its odd columns in reverse.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir

from fl_geomedian.backends.numba_backend.jit import aligned_zeros, compiled
from fl_geomedian.checks.types import Array

_BITS = 12
_COLUMNS = 1 << _BITS
_LANES = 16
_ROWS = 2 * _LANES
_CACHED_BITS = 7  # The first stages run on 2⁷ columns at a time, which fit the first-level cache.
_FLOATS = ir.VectorType(ir.FloatType(), _LANES)
_WORDS = ir.VectorType(ir.IntType(32), _LANES)
_LONG = ir.IntType(64)


def _tables() -> tuple[Array, Array, Array]:
    """Return each column's place in the transform, its twiddle factors, and the final rotations."""
    k = np.arange(_COLUMNS)
    folded = np.where(k % 2, _COLUMNS - 1 - k // 2, k // 2)
    places = sum((folded >> bit & 1) << (_BITS - 1 - bit) for bit in range(_BITS))
    twiddles = np.exp(-2j * np.pi * k[: _COLUMNS // 2] / _COLUMNS)
    rotations = np.exp(-0.5j * np.pi * k / _COLUMNS) / np.sqrt(np.where(k, 2, 4) * _COLUMNS)
    return np.asarray(places), twiddles.astype(np.complex64), rotations.astype(np.complex64)


_TABLES = _tables()


def sketch(block: Array, bits: bytes) -> Array:
    """Return the sketch of a block. `bits` holds the signs before the transform, and then after."""
    if block.shape != (_ROWS * _COLUMNS,) or 4 * len(bits) != len(block):
        raise ValueError(f"a block must have {_ROWS * _COLUMNS} numbers, and two bits for each")
    total = np.empty(_COLUMNS, np.float32)
    before, after = np.frombuffer(bits, np.uint8).reshape(2, _ROWS, -1)
    work = aligned_zeros((_COLUMNS, _ROWS), np.float32)
    _sketch(block, before.T.copy(), after.T.copy(), *_TABLES, work, total)
    return total


def _pointer(builder: Any, address: Any, offset: int, kind: Any = _FLOATS) -> Any:
    return builder.inttoptr(builder.add(address, _LONG(offset)), kind.as_pointer())


def _parts(builder: Any, address: Any) -> list[Any]:
    """Load the real and the imaginary parts of one column."""
    return [builder.load(_pointer(builder, address, 4 * _LANES * k), align=4) for k in (0, 1)]


def _broadcast(builder: Any, value: Any) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, _LANES)(None), value, _LONG(0))
    return builder.shuffle_vector(vector, vector, _WORDS(None))


def _times(builder: Any, parts: list[Any], real: Any, imaginary: Any) -> list[Any]:
    """Multiply a column by a complex number."""
    x, y = parts
    a, b = _broadcast(builder, real), _broadcast(builder, imaginary)
    return [
        builder.fsub(builder.fmul(x, a), builder.fmul(y, b)),
        builder.fadd(builder.fmul(x, b), builder.fmul(y, a)),
    ]


def _signed(builder: Any, values: Any, address: Any, offset: int, bit: Any) -> Any:
    """Negate each lane whose byte has this bit set. Bit 0 is the most significant."""
    octets = ir.VectorType(ir.IntType(8), _LANES)
    words = builder.zext(builder.load(_pointer(builder, address, offset, octets), align=1), _WORDS)
    shift = builder.trunc(builder.add(bit, _LONG(24)), _WORDS.element)
    signs = builder.and_(builder.shl(words, _broadcast(builder, shift)), _WORDS(-(1 << 31)))
    return builder.bitcast(builder.xor(builder.bitcast(values, _WORDS), signs), _FLOATS)


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def _transpose(_typing: Any, source: Any, signs: Any, places: Any, target: Any) -> Any:
    """Move 16 columns of 16 rows to their places, and apply their signs."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        source, signs, places, target = arguments
        offsets = range(0, 4 * _COLUMNS * _LANES, 4 * _COLUMNS)
        vectors = [builder.load(_pointer(builder, source, at), align=4) for at in offsets]
        picks = [_WORDS(list(range(k, 2 * _LANES, 2))) for k in (0, 1)]
        for _ in range(4):  # Separating even lanes from odd ones four times is a transposition.
            pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
            vectors = [builder.shuffle_vector(*pair, pick) for pick in picks for pair in pairs]
        for k, column in enumerate(vectors):
            place = builder.load(_pointer(builder, places, 8 * k, _LONG))
            address = builder.add(target, builder.mul(place, _LONG(4 * _ROWS)))
            signed = _signed(builder, column, signs, k // 8 * _ROWS, _LONG(k % 8))
            builder.store(signed, _pointer(builder, address, 0), align=4)
        return context.get_dummy_value()

    return numba.void(*[numba.int64] * 4), emit


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def _butterfly(_typing: Any, first: Any, second: Any, real: Any, imaginary: Any) -> Any:
    """Replace two columns a and b with a + wb and a - wb, where w is the given number."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first, second, *twiddle = arguments
        turned = _times(builder, _parts(builder, second), *twiddle)
        for k, (a, b) in enumerate(zip(_parts(builder, first), turned, strict=True)):
            builder.store(builder.fadd(a, b), _pointer(builder, first, 4 * _LANES * k), align=4)
            builder.store(builder.fsub(a, b), _pointer(builder, second, 4 * _LANES * k), align=4)
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.int64, numba.float32, numba.float32), emit


@numba.extending.intrinsic  # type: ignore[untyped-decorator]
def _signed_sum(
    _typing: Any, column: Any, mirror: Any, real: Any, imaginary: Any, signs: Any, bit: Any
) -> Any:
    """Sum one cosine coefficient of all rows, from the Fourier coefficients at k and at -k."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        column, mirror, real, imaginary, signs, bit = arguments
        forward = _times(builder, _parts(builder, column), real, imaginary)
        backward = _times(builder, _parts(builder, mirror), real, builder.fneg(imaginary))
        upper, lower = (
            _signed(builder, builder.fadd(forward[k], backward[k]), signs, _LANES * k, bit)
            for k in (0, 1)
        )
        total = builder.fadd(upper, lower)
        for step in (8, 4, 2, 1):
            swap = _WORDS([lane ^ step for lane in range(_LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, swap))
        return builder.extract_element(total, _LONG(0))

    long, single = numba.int64, numba.float32
    return single(long, long, single, single, long, long), emit


@compiled()
def _stages(start: int, columns: int, first: int, last: int, twiddles: Array) -> None:
    """Run the stages from `first` up to `last` on the columns that begin at address `start`."""
    for stage in range(first, last):
        half = 1 << stage
        for group in range(0, columns, 2 * half):
            for k in range(half):
                twiddle = twiddles[k << (_BITS - 1 - stage)]
                at = start + 4 * _ROWS * (group + k)
                _butterfly(at, at + 4 * _ROWS * half, twiddle.real, twiddle.imag)


@compiled()
def _sketch(
    block: Array,
    before: Array,
    after: Array,
    places: Array,
    twiddles: Array,
    rotations: Array,
    work: Array,
    total: Array,
) -> None:
    start = int(np.int64(work.ctypes.data))
    for row in range(0, _ROWS, _LANES):
        for k in range(0, _COLUMNS, _LANES):
            source = block.ctypes.data + 4 * (row * _COLUMNS + k)
            signs = before.ctypes.data + k // 8 * _ROWS + row
            _transpose(source, signs, places.ctypes.data + 8 * k, start + 4 * row)
    for k in range(0, _COLUMNS, 1 << _CACHED_BITS):
        _stages(start + 4 * _ROWS * k, 1 << _CACHED_BITS, 0, _CACHED_BITS, twiddles)
    _stages(start, _COLUMNS, _CACHED_BITS, _BITS, twiddles)
    for k in range(_COLUMNS):
        column = start + 4 * _ROWS * k
        mirror = start + 4 * _ROWS * (-k % _COLUMNS)
        signs = after.ctypes.data + k // 8 * _ROWS
        total[k] = _signed_sum(column, mirror, rotations[k].real, rotations[k].imag, signs, k % 8)
