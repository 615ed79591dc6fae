"""A pack is eight float64 values that a kernel handles at once, as an LLVM vector on any CPU.

The compiler does not vectorise a loop that holds a prefetch, so such loops are written with packs.
Packs can be added, subtracted and multiplied, with each other or with a number on the right.
"""

import operator
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

PACK = 8
_VECTOR = ir.VectorType(ir.DoubleType(), PACK)
_INDEX = ir.IntType(32)


class _PackType(numba.types.Type):  # type: ignore[misc]
    """The type of a pack in numba."""


class _PackModel(models.PrimitiveModel):  # type: ignore[misc]
    """This tells numba that a pack is held as an LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


register_model(_PackType)(_PackModel)
_PACK_TYPE = _PackType("fl_geomedian.pack")


def _pointer_to(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> Any:
    first = builder.gep(context.make_array(array_type)(context, builder, array).data, [start])
    vector_type = ir.VectorType(context.get_value_type(array_type.dtype), PACK)
    return builder.bitcast(first, vector_type.as_pointer())


def _load(_typing: Any, array: Any, start: Any) -> Any:
    """Read a pack from a contiguous array of float32 or float64. Bounds are not checked."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values = builder.load(_pointer_to(context, builder, array, *arguments), align=4)
        return values if array.dtype == numba.float64 else builder.fpext(values, _VECTOR)

    return (_PACK_TYPE(array, numba.int64), emit) if array.layout == "C" else None


def _store(_typing: Any, array: Any, start: Any, pack: Any) -> Any:
    """Write a pack into a contiguous array of float64. Bounds are not checked."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer_to(context, builder, array, *arguments[:2]), align=8)
        return context.get_dummy_value()

    return numba.void(numba.float64[::1], numba.int64, _PACK_TYPE), emit


def _repeat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, PACK)(None))


def _zeros(_typing: Any) -> Any:
    """Return a pack of zeros."""
    return _PACK_TYPE(), lambda *_: _VECTOR(None)


def _sum(_typing: Any, pack: Any) -> Any:
    """Add up the values of a pack."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values = [builder.extract_element(arguments[0], _INDEX(k)) for k in range(PACK)]
        while len(values) > 1:
            values = list(map(builder.fadd, values[::2], values[1::2]))
        return values[0]

    return numba.float64(_PACK_TYPE), emit


def _define(operation: Any, instruction: str) -> None:
    """Let a Python operator stand for an LLVM instruction on packs."""

    def typed(_typing: Any, left: Any, right: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            first, second = arguments
            if right != _PACK_TYPE:
                second = _repeat(builder, second)
            return getattr(builder, instruction)(first, second, flags=["contract"])

        return _PACK_TYPE(left, right if right == _PACK_TYPE else numba.float64), emit

    apply = intrinsic(typed)

    def implementation(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: apply(left, right)) if left == _PACK_TYPE else None

    overload(operation)(implementation)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
load = intrinsic(_load)
store = intrinsic(_store)
zeros = intrinsic(_zeros)
sum_of = intrinsic(_sum)
