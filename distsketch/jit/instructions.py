"""Instructions of the processor that kernels can call, and that numba has no name for."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from distsketch.jit import Array, Word

# Kernels look at so many bytes at a time, so a buffer of text has as many to spare at its end.
STRIDE = 64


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


def _stride_at(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(
        builder.gep(data, [at]), ir.VectorType(ir.IntType(8), STRIDE).as_pointer()
    )


def _matches(_: Any, text: Any, at: Any, wanted: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, lanes = (ir.VectorType(ir.IntType(bits), STRIDE) for bits in (8, 32))
        pointer = _stride_at(context, builder, text, arguments[0], arguments[1])
        stride, found = builder.load(pointer, align=1), ir.IntType(STRIDE)(0)
        for place in range(len(wanted)):
            byte = builder.trunc(builder.extract_value(arguments[2], place), ir.IntType(8))
            one = builder.insert_element(vector(None), byte, ir.IntType(32)(0))
            equal = builder.icmp_unsigned(
                "==", stride, builder.shuffle_vector(one, one, lanes(None))
            )
            found = builder.or_(found, builder.bitcast(equal, ir.IntType(STRIDE)))
        return found

    return types.uint64(text, types.int64, wanted), build


def _copy_stride(_: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        stride = builder.load(_stride_at(context, builder, source, *arguments[:2]), align=1)
        builder.store(stride, _stride_at(context, builder, target, *arguments[2:]), align=1)

    return types.void(source, types.int64, target, types.int64), build


# A bit for each of the STRIDE bytes from a place on, set if it is one of some bytes.
matches: Callable[[Array, int, tuple[int, ...]], Word] = intrinsic(_matches)
copy_stride: Callable[[Array, int, Array, int], None] = intrinsic(_copy_stride)
# The place of the lowest bit that is set.
lowest_bit: Callable[[Word], int] = intrinsic(_lowest_bit)
# Start to bring the memory at an address into the cache. No address is wrong.
prefetch: Callable[[Word], None] = intrinsic(_prefetch)
