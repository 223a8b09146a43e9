"""Instructions of the processor that kernels can call, and that numba has no name for."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from distsketch.jit import Word


def _lowest_bit(_: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), build


def _prefetch(_: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        for_writing, into_every_cache, of_data = number(1), number(3), number(1)
        target = builder.inttoptr(arguments[0], pointer)
        builder.call(function, [target, for_writing, into_every_cache, of_data])

    return types.void(types.uint64), build


# The place of the lowest bit that is set.
lowest_bit: Callable[[Word], int] = intrinsic(_lowest_bit)
# Start to bring the memory at an address into the cache. No address is wrong.
prefetch: Callable[[Word], None] = intrinsic(_prefetch)
