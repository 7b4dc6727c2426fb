"""The kernel that sums one block of C in registers, from a list of blocks of A and B, generated as LLVM code."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from multiply.codegen import raw
from multiply.codegen import target as targets
from multiply.codegen.block import BlockProduct, Factors, Prefetch, Shape
from multiply.codegen.emit import CACHE_LINE, Emitter, Value
from shared.base.arrays import Array
from shared.base.jit import inner

LOOKAHEAD = 8  # pairs that a kernel may read, to prefetch from, past the end of its list
_LEAST_AHEAD = 4  # pairs
_IN_FIRST_CACHE = 12_000  # bytes of A and B; as much again is on its way in
MOST_SHAPES = 27  # beyond this, kernels are compiled per n2 only, and take n1 and n3 at run time


class Arguments(NamedTuple):
    c: Value  # the address of the block that is added to
    pairs: Value  # the address of the list: for each entry, the addresses of a block of A and of B
    length: Value
    n1: Value
    n3: Value


@inner
def add_products(kernel: int, c: int, pairs: int, length: int, n1: int, n3: int) -> None:
    raw.call(kernel, (c, pairs, length, n1, n3, 0, 0, 0, 0, 0))


def emit_kernel(builder: Any, shape: Shape, target: targets.Target, in_order: bool, arguments: list[Value]) -> Value:
    """A block too large for the registers takes several passes, so the list is cut into parts that stay in cache."""
    emit, given = Emitter(builder, shape.real_bytes), Arguments(*arguments[: len(Arguments._fields)])
    product = BlockProduct(emit, shape, target, given.n1, given.n3, reused_a=False)
    element = shape.real_bytes * shape.parts
    block_bytes = shape.n1 * shape.n3 * element, shape.n3 * shape.n2 * element
    part = min(max(_IN_FIRST_CACHE // (sum(block_bytes) or _IN_FIRST_CACHE), 1), LOOKAHEAD)
    ahead = max(part, _LEAST_AHEAD)

    def block(entry: Value, side: int) -> Value:
        return emit.pointer(emit.read(emit.pointer(given.pairs), emit.add(emit.mul(entry, 2), side)))

    def add(first: Value, end: Value) -> None:
        @contextlib.contextmanager
        def operands(_: Value) -> Iterator[Factors]:
            with emit.loop(end, first) as entry:
                soon = tuple(
                    Prefetch(block(emit.add(entry, ahead), side), size, level=2)
                    for side, size in enumerate(block_bytes)
                    if size >= CACHE_LINE
                )
                yield Factors(block(entry, 0), block(entry, 1), soon)

        product.add_many(emit.pointer(given.c), operands, in_order)

    emit.align_stack()
    if shape.n1 and product.passes == 1:
        add(0, given.length)
    else:
        with emit.parts(given.length, part) as (first, end):
            add(first, end)
    return emit.integer(0)


@functools.cache
def compiled(shape: Shape, target: targets.Target, in_order: bool) -> Any:
    variant = shape, target, in_order
    return raw.generated(lambda builder, arguments: emit_kernel(builder, *variant, arguments), variant)


@functools.cache
def addresses(
    heights: tuple[int, ...],
    depths: tuple[int, ...],
    widths: tuple[int, ...],
    dtype: np.dtype,
    rare: frozenset[int],
    in_order: bool = False,
) -> Array:
    """A kernel for each n1, n3 and n2. Sizes in `rare` do not earn kernels of their own."""
    table = np.empty((len(heights), len(depths), len(widths)), np.int64)
    for row, inner_class, column in np.ndindex(table.shape):
        n1, n3, n2 = heights[row], depths[inner_class], widths[column]
        if table.size > MOST_SHAPES or rare & {n1, n3, n2}:
            n1 = n3 = 0
        table[row, inner_class, column] = compiled(Shape.of(n1, n3, n2, dtype), targets.host(), in_order).address
    return table
