"""Kernels for a product of tiles that is taken one inner orbital at a time, generated as LLVM code.

A·B is the sum over k of the outer products of A's column k and B's row k. A list of those is summed in registers, as
`lists` sums one of blocks.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from multiply.codegen import forms, raw
from multiply.codegen import target as targets
from multiply.codegen.block import BlockProduct, Factors, Shape
from multiply.codegen.emit import CACHE_LINE, I8, I32, I64, Emitter, Value, whole_register
from multiply.tiles.kernels.shares import MOST_LINES
from shared.base.arrays import Array
from shared.base.jit import inner

_PART = 32  # outer products that stay in the first cache together
LOOKAHEAD = 2 * _PART  # entries that a kernel may read, to prefetch from, past the end of its list


@inner
def add_products(kernel: int, c: int, pairs: int, length: int, n1: int) -> None:
    """`pairs` is the address of a list of addresses: of a column of A, which is contiguous, and of a row of B.

    The row may be short. The list is overwritten.
    """
    raw.call(kernel, (c, pairs, length, n1, 0, 0, 0, 0, 0, 0))


def _ones_by_byte(module: ir.Module) -> Value:
    """A table with the positions of each byte's ones, in 8 bytes."""
    table = b"".join(bytes(k for k in range(8) if byte >> k & 1).ljust(8, b"\0") for byte in range(256))
    constant = ir.GlobalVariable(module, ir.ArrayType(I8, len(table)), module.get_unique_name("ones_by_byte"))
    constant.linkage, constant.global_constant = "internal", True
    constant.initializer = constant.value_type(bytearray(table))
    return constant


@intrinsic
def list_products(typing_context: Any, pairs: Any, orbitals: Any, firsts: Any, strides: Any) -> Any:
    """List those of a triplet, which has a bit for each. Returns their number. Up to 8 more entries are overwritten.

    `firsts` are the addresses of A's first column and B's first row. A loop over the bits would often be mispredicted.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        emit, words, count = Emitter(builder, 8), ir.VectorType(I64, 16), I64(0)
        table = builder.bitcast(_ones_by_byte(builder.module), ir.VectorType(I8, 8).as_pointer())
        firsts, strides = ([builder.extract_value(two, n) for n in range(2)] for two in values[2:])
        strides = [builder.zext(builder.trunc(stride, I32), I64) for stride in strides]  # 32 bits multiply quicker
        first, stride = (emit.shuffle(emit.vector(two), [0, 1] * 8) for two in (firsts, strides))
        for shift in range(0, MOST_LINES, 8):
            byte = builder.and_(builder.lshr(values[1], I64(shift)), I64(255))
            ones = emit.shuffle(builder.load(builder.gep(table, [byte]), align=1), [n // 2 for n in range(16)])
            ones = builder.zext(builder.add(ones, ones.type([shift] * 16)), words)
            where = builder.inttoptr(emit.add(values[0], emit.mul(count, 16)), words.as_pointer())
            builder.store(builder.add(first, builder.mul(ones, stride)), where, align=8)
            count = emit.add(count, builder.ctpop(byte))
        return count

    two = types.UniTuple(types.int64, 2)
    return types.int64(types.int64, types.int64, two, two), generate


def emit_kernel(builder: Any, shape: Shape, target: targets.Target, arguments: list[Value]) -> Value:
    """A tile takes several passes through the registers, so the list is cut into parts that stay in cache."""
    emit, (c, pairs, length, n1) = Emitter(builder, shape.real_bytes), arguments[:4]
    product = BlockProduct(emit, shape, target, n1, 1, reused_a=False)
    cache_lines = -(-shape.n2 * shape.real_bytes * shape.parts // CACHE_LINE)  # of a column or a row

    def line(word: Value) -> Value:
        return emit.pointer(emit.read(emit.pointer(pairs), word))

    def prefetch(entry: Value, done: Value) -> None:
        """Each pass draws in some cache lines: of A for the next part, and of B, from memory, for the one after."""
        each = -(-2 * cache_lines // product.passes)
        for n in range(each):
            number = emit.integer(emit.add(emit.mul(done, each), n))
            side, cache_line = builder.and_(number, I64(1)), emit.least(builder.lshr(number, I64(1)), cache_lines - 1)
            soon = emit.add(entry, emit.mul(emit.add(side, 1), _PART))
            emit.prefetch(line(emit.add(emit.mul(soon, 2), side)), emit.mul(cache_line, CACHE_LINE))

    def widen(first: Value, end: Value) -> None:
        """Every row of B is read as if it were short, as a branch would often be mispredicted."""
        lanes, reals = target.vector_bytes // shape.real_bytes, shape.n2 * shape.parts
        room_bytes = -(-reals // lanes) * target.vector_bytes
        rooms = emit.room(_PART * room_bytes)
        with emit.loop(end, first) as entry:
            word, room = (
                emit.add(emit.mul(entry, 2), 1),
                emit.bytes_on(rooms, emit.mul(builder.sub(entry, first), room_bytes)),
            )
            address = emit.read(emit.pointer(pairs), word)
            memory, is_short = forms.emit_memory(emit, address)
            for column in range(0, reals, lanes):
                short = emit.bytes_on(memory, column * forms.SHORT_BYTES)
                emit.store(room, column, forms.emit_widened(emit, short, min(whole_register(reals - column), lanes)))
            emit.write(emit.pointer(pairs), word, emit.choose(is_short, builder.ptrtoint(room, I64), address))

    def add(first: Value, end: Value) -> None:
        widen(first, end)

        @contextlib.contextmanager
        def operands(done: Value) -> Iterator[Factors]:
            with emit.loop(end, first) as entry:
                if shape.n1:
                    prefetch(entry, done)
                yield Factors(line(emit.mul(entry, 2)), line(emit.add(emit.mul(entry, 2), 1)))

        product.add_many(emit.pointer(c), operands, in_order=False)

    emit.align_stack()
    with emit.parts(length, _PART) as part:
        add(*part)
    return emit.integer(0)


@functools.cache
def _products(shape: Shape, target: targets.Target) -> Any:
    return raw.generated(lambda builder, given: emit_kernel(builder, shape, target, given), ("outer", shape, target))


@functools.cache
def addresses(sizes: tuple[int, ...], dtype: np.dtype) -> Array:
    """Returns the kernels for `add_products` on tiles of these sizes, by height and width."""
    kernels = np.zeros((max(sizes) + 1,) * 2, np.int64)
    for height, width in itertools.product(sizes, sizes):  # only the last tile is smaller. Its kernels take any height
        is_usual = height == width == targets.tile_size(dtype)
        kernels[height, width] = _products(Shape.of(height * is_usual, 1, width, dtype), targets.host()).address
    return kernels
