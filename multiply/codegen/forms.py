"""The form in which a block is held: plain, or *short*. A short block has bfloat16, the upper 16 bits of a float32.

Most of the solver's tiles are so near the threshold that screening has left only their first few bits right.
A block's address is that of its memory, plus 1 if it is short. Only this file knows that.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from multiply.codegen import raw
from multiply.codegen.emit import I32, I64, Emitter, Value
from shared.base.arrays import Array
from shared.base.jit import anywhere, inner

PLAIN, SHORT = 0, 1
SHORT_BYTES = 2  # of a real number
SHORT_RANGE = 1e-30, 1e30  # the norms between which the format leaves nothing of note out
_I16 = ir.IntType(16)


@anywhere
def form_of(address: Any) -> Any:
    return address & SHORT


@anywhere
def address_of(memory: Any, form: Any) -> Any:
    return memory + form


@inner
def memory_of(address: int) -> int:
    return address & ~SHORT


def lengths(counts: Array, forms: Array, dtype: np.dtype) -> Array:
    """Returns the room that blocks of so many values take, in values of the dtype."""
    return np.where(forms == SHORT, -(-counts // (np.finfo(dtype).dtype.itemsize // SHORT_BYTES)), counts)


@inner
def size(count: int, form: int, like: Array) -> int:
    """Returns the same room for one block, in bytes."""
    return int((-(-count // (raw.reals(like).itemsize // SHORT_BYTES)) if form == SHORT else count) * like.itemsize)


@inner
def value_bytes(address: int, like: Array) -> int:
    """Returns the bytes of one value in the block at this address."""
    return int(SHORT_BYTES * like.itemsize // raw.reals(like).itemsize if form_of(address) else like.itemsize)


def emit_memory(emit: Emitter, address: Value) -> tuple[Value, Value]:
    """Returns a pointer to a block's memory, and whether the block is short."""
    memory = emit.ir.and_(address, I64(~SHORT))
    return emit.pointer(memory), emit.ir.icmp_signed("!=", address, memory)


def emit_widened(emit: Emitter, pointer: Value, lanes: int) -> Value:
    """A vector of reals from so many short values."""
    build, words = emit.ir, ir.VectorType(I32, lanes)
    short = build.load(build.bitcast(pointer, ir.VectorType(_I16, lanes).as_pointer()), align=SHORT_BYTES)
    single = build.bitcast(
        build.shl(build.zext(short, words), words([16] * lanes)), ir.VectorType(ir.FloatType(), lanes)
    )
    return single if emit.real_bytes == 4 else build.fpext(single, ir.VectorType(emit.real, lanes))


@intrinsic
def _read(typing_context: Any, where: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        short = builder.load(builder.gep(builder.inttoptr(values[0], _I16.as_pointer()), [values[1]]))
        return builder.bitcast(builder.shl(builder.zext(short, I32), I32(16)), ir.FloatType())

    return types.float32(types.int64, types.int64), generate


@intrinsic
def _write(typing_context: Any, where: Any, index: Any, value: Any) -> Any:
    """Stores a value, rounded to the nearest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        bits = builder.lshr(builder.add(builder.bitcast(values[2], I32), I32(1 << 15)), I32(16))
        builder.store(
            builder.trunc(bits, _I16), builder.gep(builder.inttoptr(values[0], _I16.as_pointer()), [values[1]])
        )
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float32), generate


@inner
def values_at(address: int, count: int, room: Array, first: int) -> int:
    """Returns where to read so many of a block's values, from the `first` on. A short block's are put in `room`."""
    if form_of(address) == PLAIN:
        return address + first * room.itemsize
    reals = raw.reals(raw.at(raw.address(room, 0), count, room))
    where = memory_of(address) + first * SHORT_BYTES * (room.itemsize // reals.itemsize)
    for n in range(len(reals)):
        reals[n] = _read(where, n)
    return raw.address(room, 0)


@inner
def write(block: Array, address: int, room: Array, past_cache: bool) -> None:
    """Copies a block to an address, in the form that the address has. `raw.copy` explains `past_cache`."""
    source, length = raw.address(block, 0), size(len(block), form_of(address), block) // block.itemsize
    if form_of(address) == SHORT:
        source, reals = raw.address(room, 0), raw.reals(block)
        for n in range(len(reals)):
            _write(source, n, np.float32(reals[n]))
    raw.copy(raw.at(source, length, block), raw.at(memory_of(address), length, block), past_cache)


@inner
def prefetch(address: int, count: int, like: Array) -> None:
    """Draws in a block of so many values."""
    raw.prefetch_bytes(address, size(count, form_of(address), like))
