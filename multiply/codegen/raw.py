"""Raw addresses in compiled code. Whoever takes an address must keep its array alive."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from multiply.codegen.emit import CACHE_LINE, I32, I64, Emitter, Value
from multiply.codegen.target import cache_bytes
from shared.base.arrays import Array
from shared.base.jit import c_function, callee, inner

# Bytes of a matrix that stay there beside the other operands. A very large cache is shared by as many more cores.
IN_LAST_CACHE = min(cache_bytes(3) // 4, 8 << 20)


@intrinsic
def call(typing_context: Any, function: Any, arguments: Any) -> Any:
    """Call a generated kernel, which takes and returns 64-bit integers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        fields = [
            context.cast(builder, builder.extract_value(values[1], n), kind, types.int64)
            for n, kind in enumerate(arguments)
        ]
        kind = ir.FunctionType(I64, [field.type for field in fields])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), fields)

    return types.int64(function, arguments), generate


def generated(write: Callable[[ir.IRBuilder, list[Value]], Value], variant: object) -> Any:
    """A C function of ten integers, whose body `write` emits. Its `address` is what `call` takes."""

    @intrinsic
    def body(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
            return write(builder, [builder.extract_value(values[0], n) for n in range(len(arguments))])

        return types.int64(arguments), generate

    def kernel(a: int, b: int, c: int, d: int, e: int, f: int, g: int, h: int, i: int, j: int) -> int:
        return body((a, b, c, d, e, f, g, h, i, j))

    return c_function(kernel, types.int64(*[types.int64] * 10), variant)


@inner
def address(array: Array, index: int) -> int:
    return int(np.int64(array.ctypes.data) + index * array.itemsize)


def _array(context: Any, builder: Any, kind: Any, where: Value, count: Value) -> Value:
    array, element = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    size, data = I64(context.get_abi_sizeof(element)), builder.inttoptr(where, element.as_pointer())
    context.populate_array(array, data=data, shape=[count], strides=[size], itemsize=size, meminfo=None)
    return array._getvalue()


@intrinsic
def at(typing_context: Any, where: Any, count: Any, like: Any) -> Any:
    """`count` values at an address, of the dtype of the array `like`."""
    result = types.Array(like.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        return _array(context, builder, result, *values[:2])

    return result(types.int64, types.int64, like), generate


@callee
def aligned_zeros(size: int) -> Array:
    """Returns so many bytes, which start on a cache line, with room behind for a vector load to overrun."""
    room = np.zeros(size + 2 * CACHE_LINE, np.uint8)
    skip = -address(room, 0) % CACHE_LINE
    return room[skip : skip + size]


@intrinsic
def reals(typing_context: Any, block: Any) -> Any:
    """Returns the same memory as real numbers."""
    is_complex = isinstance(block.dtype, types.Complex)
    result = types.Array(block.dtype.underlying_float if is_complex else block.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        given = context.make_array(block)(context, builder, values[0])
        count = builder.mul(given.nitems, I64(2 if is_complex else 1))
        return _array(context, builder, result, builder.ptrtoint(given.data, I64), count)

    return result(block), generate


@intrinsic
def prefetch(typing_context: Any, where: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        emit = Emitter(builder, 8)
        emit.prefetch(emit.pointer(values[0]))
        return context.get_dummy_value()

    return types.void(types.int64), generate


@inner
def prefetch_bytes(where: int, length: int) -> None:
    for line in range(0, length, CACHE_LINE):
        prefetch(where + line)


@intrinsic
def copy_bytes(typing_context: Any, source: Any, target: Any, count: Any) -> Any:
    """Copies between two addresses. A count that is a constant takes no loop and no call."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        emit = Emitter(builder, 8)
        ends = emit.pointer(values[1]), emit.pointer(values[0])
        emit.intrinsic("memcpy.p0.p0.i64", ir.VoidType(), *ends, values[2], ir.IntType(1)(0))
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@intrinsic
def _stream_line(typing_context: Any, source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        emit = Emitter(builder, 8)
        emit.stream(emit.pointer(values[1]), 0, emit.load(emit.pointer(values[0]), 0, CACHE_LINE // 8))
        return context.get_dummy_value()

    return types.void(types.int64, types.int64), generate


@inner
def copy(source: Array, target: Array, past_cache: bool) -> None:
    """Writing whole lines past the cache saves reading them first. Call `finish_copies` before other threads look."""
    origin, goal, length = address(source, 0), address(target, 0), len(source) * source.itemsize
    if past_cache and (goal | length) % CACHE_LINE == 0:
        for line in range(0, length, CACHE_LINE):
            _stream_line(origin + line, goal + line)
    else:
        for n in range(len(source)):
            target[n] = source[n]


@intrinsic
def finish_copies(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def load_shared(typing_context: Any, where: Any) -> Any:
    """An int64 that other threads change. Like the next two, it is atomic, and keeps the order of other accesses."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        return builder.load_atomic(builder.inttoptr(values[0], I64.as_pointer()), "seq_cst", align=8)

    return types.int64(types.int64), generate


@intrinsic
def fetch_and_add(typing_context: Any, where: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        return builder.atomic_rmw("add", builder.inttoptr(values[0], I64.as_pointer()), values[1], "seq_cst")

    return types.int64(types.int64, types.int64), generate


@intrinsic
def compare_and_swap(typing_context: Any, where: Any, old: Any, new: Any) -> Any:
    """Returns whether the old value was there."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        outcome = builder.cmpxchg(builder.inttoptr(values[0], I64.as_pointer()), *values[1:], "seq_cst")
        return builder.extract_value(outcome, 1)

    return types.boolean(types.int64, types.int64, types.int64), generate


@intrinsic
def count_ones(typing_context: Any, bits: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, signature, values: builder.ctpop(values[0])


give_way = types.ExternalFunction("sched_yield", types.int32())  # to any other thread that waits for this core


@intrinsic
def nanoseconds(typing_context: Any) -> Any:
    """The monotonic clock."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        moment = builder.bitcast(Emitter(builder, 8).room(16), I64.as_pointer())
        clock = builder.module.declare_intrinsic("clock_gettime", fnty=ir.FunctionType(I32, [I32, moment.type]))
        builder.call(clock, [I32(time.CLOCK_MONOTONIC), moment])
        seconds, rest = builder.load(moment), builder.load(builder.gep(moment, [I64(1)]))
        return builder.add(builder.mul(seconds, I64(10**9)), rest)

    return types.int64(), generate
