"""Blocks that are held in bfloat16, the upper 16 bits of a float32. Such a *short* block has 1 added to its address.

Most of a solver's tiles are so near the threshold that screening has left only their first few bits right.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from multiply.kernels import raw
from multiply.kernels.emit import I32, Emitter, Value
from shared.base.arrays import Array
from shared.base.jit import inner

SHORT = 1
BYTES = 2
LEAST, MOST = 1e-30, 1e30  # norms, between which the range of the format leaves nothing of note out
_I16 = ir.IntType(16)


def lengths(sizes: Array, addresses: Array, dtype: np.dtype) -> Array:
    """The room that blocks of so many values take at these addresses, in values of the dtype."""
    return np.where(addresses & SHORT, -(-sizes // (np.finfo(dtype).dtype.itemsize // BYTES)), sizes)


@inner
def length(count: int, address: int, like: Array) -> int:
    """The same for one."""
    return int(-(-count // (raw.reals(like).itemsize // BYTES))) if address & SHORT else count


@inner
def value_bytes(address: int, like: Array) -> int:
    """Of one value in the block at this address."""
    return int(BYTES * like.itemsize // raw.reals(like).itemsize if address & SHORT else like.itemsize)


def emit_widened(emit: Emitter, pointer: Value, lanes: int) -> Value:
    """A vector of reals from so many short values."""
    build, words = emit.ir, ir.VectorType(I32, lanes)
    short = build.load(build.bitcast(pointer, ir.VectorType(_I16, lanes).as_pointer()), align=BYTES)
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
    """Rounded to the nearest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        bits = builder.lshr(builder.add(builder.bitcast(values[2], I32), I32(1 << 15)), I32(16))
        builder.store(
            builder.trunc(bits, _I16), builder.gep(builder.inttoptr(values[0], _I16.as_pointer()), [values[1]])
        )
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.float32), generate


@inner
def widened(address: int, count: int, room: Array, first: int) -> int:
    """Where to read so many of a block's values, from the `first` on. Those of a short block are put in `room`."""
    if not address & SHORT:
        return address + first * room.itemsize
    reals = raw.reals(raw.at(raw.address(room, 0), count, room))
    where = address - SHORT + first * BYTES * (room.itemsize // reals.itemsize)
    for n in range(len(reals)):
        reals[n] = _read(where, n)
    return raw.address(room, 0)


@inner
def narrow(block: Array, where: int) -> None:
    """Write the block's short form at an even address."""
    reals = raw.reals(block)
    for n in range(len(reals)):
        _write(where, n, np.float32(reals[n]))


@inner
def prefetch(address: int, count: int, like: Array) -> None:
    """A block of so many values, which may be short."""
    raw.prefetch_bytes(address, length(count, address, like) * like.itemsize)
