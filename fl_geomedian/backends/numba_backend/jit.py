"""Compile with numba, cached on disk, and give kernels their access to memory."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir

from fl_geomedian.backends.numba_backend.cache import keep_on_disk
from fl_geomedian.checks.types import Array

if numba.config.DISABLE_JIT:  # Kernels read by address, which plain Python cannot do.
    raise ImportError("its JIT compiler is disabled")

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(*fastmath: str) -> Callable[[Function], Function]:
    """Compile a function on first use, with only the named fast-math flags of LLVM."""

    def decorate(function: Function) -> Function:
        options = {"nogil": True, "fastmath": set(fastmath), "error_model": "numpy"}
        kernel = numba.njit(**options)(function)
        keep_on_disk(kernel)
        return cast(Function, kernel)

    return decorate


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an array of zeros that starts on a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + 64, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + size].reshape(shape)


def _pointer(_typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), emit


def emit_prefetch(builder: Any, address: Any) -> None:
    """Ask for an address to be read into the second-level cache."""
    target, word = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [target, word, word, word])
    hint = builder.module.declare_intrinsic("llvm.prefetch", [target], kind)
    builder.call(hint, [builder.inttoptr(address, target), word(0), word(2), word(1)])


def _prefetch(_typing: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        emit_prefetch(builder, arguments[0])
        return context.get_dummy_value()

    return numba.types.void(address), emit


pointer = numba.extending.intrinsic(_pointer)
# A prefetch is only a hint, so any address is safe.
prefetch = numba.extending.intrinsic(_prefetch)
