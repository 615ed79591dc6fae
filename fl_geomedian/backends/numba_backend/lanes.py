"""Two loops written in vector form, since they depend on which lane of a register a column is in.

They are plain LLVM vector code, so they compile for any CPU. Arrays are passed by address.
"""

from typing import Any

import numba
from llvmlite import ir

from fl_geomedian.backends.numba_backend.jit import emit_prefetch

_WORD, _LONG, _FLOAT = ir.IntType(32), ir.IntType(64), ir.FloatType()


def _lanes(context: Any) -> int:
    """Return the number of 32-bit lanes in a vector register."""
    return 16 if "+avx512bw" in context.codegen().magic_tuple()[2] else 8


def _at(builder: Any, address: Any, offset: Any, kind: Any) -> Any:
    return builder.inttoptr(builder.add(address, offset), kind.as_pointer())


def _evens_and_odds(builder: Any, first: Any, second: Any, count: int) -> list[Any]:
    picks = (ir.VectorType(_WORD, count)(list(range(k, 2 * count, 2))) for k in (0, 1))
    return [builder.shuffle_vector(first, second, pick) for pick in picks]


def _lane_squares(_typing: Any, address: Any, size: Any, scale: Any) -> Any:
    """Sum (value * scale)² over `size` bytes of float32. Also return the largest lane's sum."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (address, size, scale), lanes = arguments, _lanes(context)
        kind = ir.VectorType(_FLOAT, lanes)
        scales = builder.insert_element(kind(None), scale, _WORD(0))
        scales = builder.shuffle_vector(scales, scales, ir.VectorType(_WORD, lanes)(None))
        sums = [numba.core.cgutils.alloca_once_value(builder, kind(None)) for _ in range(2)]
        with numba.core.cgutils.for_range_slice(builder, _LONG(0), size, _LONG(8 * lanes)) as loop:
            for k, total in enumerate(sums):
                offset = builder.add(loop[0], _LONG(4 * lanes * k))
                values = builder.load(_at(builder, address, offset, kind), align=4)
                values = builder.fmul(values, scales)
                squares = builder.fmul(values, values, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), squares, flags=["contract"]), total)
        best = total = builder.fadd(*map(builder.load, sums))
        while lanes > 1:
            lanes //= 2
            evens, odds = _evens_and_odds(builder, best, best, lanes)
            best = builder.select(builder.fcmp_ordered(">", evens, odds), evens, odds)
            total = builder.fadd(*_evens_and_odds(builder, total, total, lanes))
        both = [builder.extract_element(vector, _WORD(0)) for vector in (total, best)]
        return context.make_tuple(builder, signature.return_type, both)

    return numba.types.UniTuple(numba.float32, 2)(numba.int64, numba.int64, numba.float32), emit


def _sixteen_dots(
    _typing: Any, left: Any, right: Any, stride: Any, size: Any, ahead: Any, out: Any
) -> Any:
    """Write as float32 the inner products of four rows of int16 with four others.

    Rows are `size` bytes long and `stride` apart. Each lane is summed in int32, and the caller
    guarantees that it cannot overflow. Meanwhile `size` bytes are prefetched from `ahead`.
    """

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (left, right, stride, size, ahead, out), lanes = arguments, _lanes(context)
        shorts, wide = (ir.VectorType(ir.IntType(bits), 2 * lanes) for bits in (16, 32))
        words, floats = ir.VectorType(_WORD, lanes), ir.VectorType(_FLOAT, lanes)

        def load(first: Any, row: int, offset: Any) -> Any:
            offset = builder.add(builder.mul(stride, _LONG(row)), offset)
            return builder.sext(builder.load(_at(builder, first, offset, shorts), align=2), wide)

        # CPUs without AVX-512 have half the registers, so they take two rows at a time.
        height = lanes // 4
        for top in range(0, 4, height):
            sums = [
                numba.core.cgutils.alloca_once_value(builder, words(None)) for _ in range(lanes)
            ]
            steps = numba.core.cgutils.for_range_slice(builder, _LONG(0), size, _LONG(4 * lanes))
            with steps as (offset, _):
                if top == 0:
                    emit_prefetch(builder, builder.add(ahead, offset))
                left_rows = [load(left, top + row, offset) for row in range(height)]
                right_rows = [load(right, row, offset) for row in range(4)]
                for k, total in enumerate(sums):
                    products = builder.mul(left_rows[k // 4], right_rows[k % 4])
                    pairs = builder.add(*_evens_and_odds(builder, products, products, lanes))
                    builder.store(builder.add(builder.load(total), pairs), total)
            parts = [builder.sitofp(builder.load(total), floats) for total in sums]
            while len(parts) > 1:  # In the end, lane k holds the sum of all lanes of sums[k].
                parts = [
                    builder.fadd(*_evens_and_odds(builder, first, second, lanes))
                    for first, second in zip(parts[::2], parts[1::2], strict=True)
                ]
            builder.store(parts[0], _at(builder, out, _LONG(16 * top), floats), align=4)
        return context.get_dummy_value()

    return numba.void(*[numba.int64] * 6), emit


lane_squares = numba.extending.intrinsic(_lane_squares)
sixteen_dots = numba.extending.intrinsic(_sixteen_dots)
