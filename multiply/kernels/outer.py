"""Kernels for a product of tiles that is taken one inner orbital at a time, generated as LLVM code.

A·B is the sum over k of the outer products of A's column k and B's row k. The *share* of such a line is its squared
norm over that of its tile. A list of outer products is summed in registers, as `lists` sums one of blocks.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from multiply.kernels import bfloat16, raw
from multiply.kernels import target as targets
from multiply.kernels.block import BlockProduct, Shape
from multiply.kernels.emit import CACHE_LINE, I8, I32, I64, Emitter, Value
from shared.base.arrays import Array
from shared.base.jit import inner, jit

MOST_LINES = 24  # of a tile. So many shares are held for each, in single precision
PART = 32  # outer products that stay in the first cache together. A kernel prefetches from as many past its list
_FRACTION = 16  # bits of the place in the list from which is prefetched


class Kernels(NamedTuple):
    products: Array  # for `add_products`, by height and width
    shares: Array  # for `find_shares`, by the length of a line


@inner
def add_products(kernel: int, c: int, pairs: int, length: int, n1: int) -> None:
    """`pairs` is the address of a list of addresses: of a column of A, which is contiguous, and of a row of B.

    The row may be short. The list is overwritten.
    """
    raw.call(kernel, (c, pairs, length, n1, 0, 0, 0, 0, 0, 0))


def emit_products(builder: Any, shape: Shape, target: targets.Target, arguments: list[Value]) -> Value:
    """A tile takes several passes through the registers, so the list is cut into parts that stay in cache."""
    emit, (c, pairs, length, n1) = Emitter(builder, shape.real_bytes), arguments[:4]
    product = BlockProduct(emit, shape, target, n1, 1, reused_a=False)
    line_bytes = shape.n2 * shape.real_bytes * shape.parts

    def line(word: Value) -> Value:
        return emit.pointer(emit.read(emit.pointer(pairs), word))

    def prefetch(cursor: Value) -> None:
        """The next part is drawn in at an even pace during all the passes over this one."""
        place = builder.load(cursor)
        builder.store(emit.add(place, (2 << _FRACTION) // product.passes), cursor)
        for side in range(2 if product.passes == 1 else 1):
            soon = line(emit.add(builder.lshr(place, I64(_FRACTION)), 2 * PART + side))
            for offset in range(0, line_bytes, CACHE_LINE):
                emit.prefetch(soon, offset)

    def widen(first: Value, end: Value) -> None:
        """Every row of B is read as if it were short, as a branch would often be mispredicted."""
        lanes, reals = target.vector_bytes // shape.real_bytes, shape.n2 * shape.parts
        room_bytes = -(-reals // lanes) * target.vector_bytes
        rooms = cgutils.alloca_once(builder, I8, size=PART * room_bytes)
        rooms.align = CACHE_LINE
        with emit.loop(end, first) as entry:
            word, room = (
                emit.add(emit.mul(entry, 2), 1),
                emit.bytes_on(rooms, emit.mul(builder.sub(entry, first), room_bytes)),
            )
            address = emit.read(emit.pointer(pairs), word)
            even = builder.and_(address, I64(~bfloat16.SHORT))
            for column in range(0, reals, lanes):
                short = emit.bytes_on(emit.pointer(even), column * bfloat16.BYTES)
                emit.store(room, column, bfloat16.emit_widened(emit, short, lanes))
            is_short = builder.icmp_signed("!=", address, even)
            emit.write(emit.pointer(pairs), word, emit.choose(is_short, builder.ptrtoint(room, I64), address))

    def add(first: Value, end: Value) -> None:
        widen(first, end)
        cursor = emit.variable(emit.mul(first, 2 << _FRACTION))

        @contextlib.contextmanager
        def operands() -> Iterator[tuple[Value, Value]]:
            with emit.loop(end, first) as entry:
                if shape.n1:
                    prefetch(cursor)
                yield line(emit.mul(entry, 2)), line(emit.add(emit.mul(entry, 2), 1))

        product.add_many(emit.pointer(c), operands, in_order=False)

    emit.align_stack()
    with emit.loop(builder.udiv(emit.add(length, PART - 1), emit.integer(PART))) as number:
        first = emit.mul(number, PART)
        add(first, emit.least(emit.add(first, PART), length))
    return emit.integer(0)


@inner
def find_shares(kernel: int, tile: int, lines: int, norm: float, shares: int) -> None:
    """Of the contiguous lines at one address, to another."""
    raw.call(kernel, (tile, lines, np.float64(1 / norm).view(np.int64), shares, 0, 0, 0, 0, 0, 0))


def emit_shares(builder: Any, shape: Shape, target: targets.Target, arguments: list[Value]) -> Value:
    """For lines of n2 values. They are scaled before they are squared, so that any unit will do."""
    emit, (tile, lines, scale_bits, shares) = Emitter(builder, shape.real_bytes), arguments[:4]
    reals, lanes = shape.n2 * shape.parts, target.vector_bytes // shape.real_bytes
    scale = emit.spread(builder.fptrunc(builder.bitcast(scale_bits, ir.DoubleType()), emit.real), lanes)
    with emit.loop(lines) as line:
        squares = emit.variable(emit.zero(lanes))
        for first in range(0, reals, lanes):
            used = min(reals - first, lanes)
            values = emit.load(emit.pointer(tile), emit.add(emit.mul(line, reals), first), used)
            values = builder.fmul(emit.shuffle(values, [min(n, used) for n in range(lanes)], emit.zero(used)), scale)
            emit.accumulate(squares, values, values)
        share = builder.fptrunc(emit.total(builder.load(squares)), ir.FloatType())
        emit.write(emit.pointer(shares), line, builder.bitcast(share, I32))
    return emit.integer(0)


@intrinsic
def passing(typing_context: Any, left: Any, right: Any, limit: Any) -> Any:
    """A bit for each k whose shares, at these addresses, do not multiply to under the limit."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        emit = Emitter(builder, 4)
        products = builder.fmul(*(emit.load(emit.pointer(where), 0, MOST_LINES) for where in values[:2]))
        passes = builder.fcmp_unordered(">", products, emit.spread(builder.fptrunc(values[2], emit.real), MOST_LINES))
        return builder.zext(builder.bitcast(passes, ir.IntType(MOST_LINES)), I64)

    return types.int64(types.int64, types.int64, types.float64), generate


@functools.cache
def _products(shape: Shape, target: targets.Target) -> Any:
    return raw.generated(lambda builder, given: emit_products(builder, shape, target, given), ("outer", shape, target))


@functools.cache
def _shares(shape: Shape, target: targets.Target) -> Any:
    return raw.generated(lambda builder, given: emit_shares(builder, shape, target, given), ("shares", shape, target))


@functools.cache
def addresses(sizes: tuple[int, ...], dtype: np.dtype) -> Kernels:
    """For tiles of these sizes."""
    products, shares = np.zeros((MOST_LINES + 1,) * 2, np.int64), np.zeros(MOST_LINES + 1, np.int64)
    for width in sizes:
        shares[width] = _shares(Shape.of(0, 1, width, dtype), targets.host()).address
        for height in sizes:  # only the last tile is smaller, and its kernels take any height
            is_usual = height == width == targets.tile_size(dtype)
            products[height, width] = _products(Shape.of(height * is_usual, 1, width, dtype), targets.host()).address
    return Kernels(products, shares)


@jit
def _find_all_shares(tiles: Array, heights: Array, widths: Array, norms: Array, kernels: Array, room: Array) -> Array:
    shares = np.empty((len(tiles), MOST_LINES), np.float32)
    for n in range(len(tiles)):
        count = heights[n] * widths[n]
        bfloat16.prefetch(tiles[min(n + 2, len(tiles) - 1)], count, room)
        tile = bfloat16.widened(tiles[n], raw.at(raw.address(room, 0), count, room), 0)
        find_shares(kernels[widths[n]], tile, heights[n], norms[n], raw.address(shares, n * MOST_LINES))
    return shares


def row_shares(tiles: Array, heights: Array, widths: Array, norms: Array, dtype: np.dtype) -> Array:
    """Of the tiles at these addresses."""
    kernels = addresses(tuple(np.flatnonzero(np.bincount(widths)).tolist()), dtype).shares
    return _find_all_shares(tiles, heights, widths, norms, kernels, np.empty(MOST_LINES**2, dtype))
