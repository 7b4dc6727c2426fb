"""The kernel for a row of tiles times several vectors, generated as LLVM code."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from multiply.codegen import forms, lists, raw
from multiply.codegen import target as targets
from multiply.codegen.block import BlockProduct, Factors, Prefetch, Shape
from multiply.codegen.emit import I64, Emitter, Value
from multiply.tiles.kernels.shares import MOST_LINES
from shared.base.arrays import Array

_AHEAD = 4  # tiles. As many are summed in registers at once


def emit_kernel(builder: Any, shape: Shape, target: targets.Target, arguments: list[Value]) -> Value:
    """Emits a kernel like that of `lists`, but a tile of A may be short."""
    emit, given = Emitter(builder, shape.real_bytes), lists.Arguments(*arguments[: len(lists.Arguments._fields)])
    product = BlockProduct(emit, shape, target, given.n1, given.n3, reused_a=False)
    lanes, element = product.lanes, shape.real_bytes * shape.parts
    room_bytes = MOST_LINES**2 * element
    rooms = emit.room(_AHEAD * room_bytes)

    def addresses(entry: Value) -> tuple[Value, Value, Value]:
        """Returns those of the tile and of its part of the vectors; and whether the tile is short."""
        a, b = (emit.read(emit.pointer(given.pairs), emit.add(emit.mul(entry, 2), side)) for side in (0, 1))
        memory, is_short = forms.emit_memory(emit, a)
        return memory, emit.pointer(b), is_short

    def widen(short: Value, room: Value) -> None:
        reals = emit.integer(emit.mul(product.n1, product.depth))
        at_once = 4 if shape.n1 and reals.constant % (4 * lanes) == 0 else 1
        with emit.loop(builder.udiv(emit.add(reals, at_once * lanes - 1), I64(at_once * lanes))) as number:
            for first in (emit.mul(emit.add(emit.mul(number, at_once), n), lanes) for n in range(at_once)):
                values = emit.bytes_on(short, emit.mul(first, forms.SHORT_BYTES))
                emit.store(room, first, forms.emit_widened(emit, values, lanes))

    def prefetches(entry: Value) -> tuple[Prefetch, ...]:
        a, b, is_short = addresses(entry)
        tile, part = (shape.n3 * side * element for side in (shape.n1, shape.n2))
        return Prefetch(a, tile, level=2, is_short=is_short), Prefetch(b, part, level=2)

    def add(first: Value, end: Value) -> None:
        @contextlib.contextmanager
        def operands(done: Value) -> Iterator[Factors]:
            with emit.loop(end, first) as entry:
                a, b, is_short = addresses(entry)
                room = emit.bytes_on(rooms, emit.mul(builder.sub(entry, first), room_bytes))
                with builder.if_then(builder.and_(is_short, builder.icmp_signed("==", done, I64(0)))):
                    widen(a, room)
                soon = prefetches(emit.add(entry, _AHEAD)) if shape.n1 else ()
                yield Factors(builder.select(is_short, room, a), b, soon)

        if product.can_pair:
            product.add_paired(emit.pointer(given.c), operands)
        else:
            product.add_many(emit.pointer(given.c), operands, in_order=False)

    emit.align_stack()
    with emit.parts(given.length, _AHEAD) as part:
        add(*part)
    return emit.integer(0)


@functools.cache
def _compiled(shape: Shape, target: targets.Target) -> Any:
    return raw.generated(lambda builder, given: emit_kernel(builder, shape, target, given), ("vectors", shape, target))


def addresses(sizes: tuple[int, ...], width: int, dtype: np.dtype) -> Array:
    """Returns a table like `lists.addresses`. Only the usual tile has a kernel of its own."""
    table = np.empty((len(sizes), len(sizes), 1), np.int64)
    for row, column in np.ndindex(table.shape[:2]):
        size = sizes[row] if sizes[row] == sizes[column] == targets.tile_size(dtype) else 0
        table[row, column] = _compiled(Shape.of(size, size, width, dtype), targets.host()).address
    return table
