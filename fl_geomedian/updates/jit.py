"""Compile with numba, cached on disk, and the two machine operations that the kernels need."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(*fastmath: str) -> Callable[[Function], Function]:
    """Compile on first use, with only the named licences to reorder arithmetic."""

    def decorate(function: Function) -> Function:
        options = {"nogil": True, "fastmath": set(fastmath), "error_model": "numpy"}
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # no folder can hold the cache
            return cast(Function, numba.njit(**options)(function))

    return decorate


def _pointer(_typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), emit


def _prefetch(_typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        target, word = context.get_value_type(numba.types.voidptr), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [target, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [target], kind)
        # For reading, into the second-level cache, as data.
        builder.call(hint, [builder.inttoptr(arguments[0], target), word(0), word(2), word(1)])
        return context.get_dummy_value()

    return numba.types.void(address), emit


pointer = numba.extending.intrinsic(_pointer)
prefetch = numba.extending.intrinsic(_prefetch)  # only a hint: harmless at any address
