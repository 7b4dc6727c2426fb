"""The paper's maximal kernel for one block shape, generated as LLVM code.

A kernel takes a run of equal-sized blocks from one row of A. Each is held in registers, and links to
a row of B. Each block of that row carries the label of its site in C's halo. `place` turns that label
into an offset within this row of C, or -1 if the row has no such block.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from multiply.codegen import raw
from multiply.codegen import target as targets
from multiply.codegen.block import BlockProduct, Factors, Prefetch, Shape, edge_of
from multiply.codegen.emit import CACHE_LINE, I32, Emitter, Value
from multiply.codegen.lists import MOST_SHAPES
from multiply.products.planned.kernels.run_loop import LINK_COLUMNS, LINK_LABELS, LINK_LENGTH, LINK_VALUES
from shared.base.arrays import Array


class Arguments(NamedTuple):
    """All 64-bit integers; those marked * are addresses."""

    a: Value  # * the run's values
    labels: Value  # * the run's labels in A's halo
    blocks: Value
    links: Value  # * by A label: the address of the B row, the address of its C labels, its length
    place: Value  # *
    c: Value  # * this row of C
    ahead: Value  # * how far the next row of C has been prefetched; the kernel returns the new value
    stride: Value  # bytes to prefetch per triplet
    n1: Value
    n3: Value


LOOKAHEAD = 8  # entries that a kernel may read past the end of the C labels
_PREFETCH_DISTANCE = 768  # bytes of B
_LONG_ROW = 64  # blocks
_SMALL_BLOCK = range(64, 513)  # bytes
_LARGE_BLOCK = 640  # bytes, from which one product takes long enough to fetch its C and more of B meanwhile
_HIDES_MEMORY = 2048  # bytes of a block whose product takes as long as the next needs to come from main memory


@dataclass(frozen=True)
class Variant:
    shape: Shape
    sieve: bool  # C lacks some of the blocks visited: the paper's weak reduction
    long_rows: bool  # a row of B overflows the first cache, so small blocks are worth prefetching
    target: targets.Target


class _Run:
    def __init__(self, builder: Any, variant: Variant, arguments: Arguments) -> None:
        self.variant, self.shape = variant, variant.shape
        self.emit = emit = Emitter(builder, self.shape.real_bytes)
        self.given = arguments
        self.product = BlockProduct(emit, self.shape, variant.target, arguments.n1, arguments.n3, reused_a=True)
        self.element_bytes = element = self.shape.real_bytes * self.shape.parts
        n1, n3, n2 = self.product.n1, self.product.n3, self.shape.n2
        self.a_bytes = emit.mul(emit.mul(n1, n3), element)
        self.b_bytes = emit.mul(n3, n2 * element)
        self.c_bytes = emit.mul(emit.mul(n1, n2), element)
        self.ahead = emit.variable(arguments.ahead)

    def write(self) -> Value:
        emit, given = self.emit, self.given
        emit.align_stack()
        with emit.loop(given.blocks) as n:
            a = emit.bytes_on(emit.pointer(given.a), emit.mul(n, self.a_bytes))
            self.product.hold(a)
            with self._pairs(*self._link(n)) as (c, b):
                self.product.add_one(c, Factors(a, b, self._prefetches(c, b)))
        return emit.ir.load(self.ahead)

    def _prefetches(self, c: Value, b: Value) -> tuple[Prefetch, ...]:
        if not self.shape.n1 or min(self.b_bytes, self.c_bytes) < _LARGE_BLOCK:
            return ()
        ahead, level = (self.b_bytes, 1) if self.b_bytes >= _HIDES_MEMORY else (2 * _HIDES_MEMORY, 2)
        return Prefetch(c, self.c_bytes, level=1), Prefetch(self.emit.bytes_on(b, ahead), self.b_bytes, level)

    def _link(self, block: Value) -> tuple[Value, Value, Value]:
        emit = self.emit
        link = emit.mul(emit.read(emit.pointer(self.given.labels), block, I32), LINK_COLUMNS)
        b, c_labels, length = (
            emit.read(emit.pointer(self.given.links), emit.add(link, m))
            for m in (LINK_VALUES, LINK_LABELS, LINK_LENGTH)
        )
        return emit.pointer(b), emit.pointer(c_labels), length

    def _place(self, c_labels: Value, n: Value) -> Value:
        emit = self.emit
        return emit.read(emit.pointer(self.given.place), emit.read(c_labels, n, I32), I32)

    @contextlib.contextmanager
    def _hits(self, c_labels: Value, length: Value) -> Iterator[Value]:
        """A loop over the blocks of a row of B that this row of C has a block for.

        A test per visit would be mispredicted half the time, so 64 at a time are sifted into a bit mask.
        """
        emit, build, number = self.emit, self.emit.ir, self.emit.integer
        with emit.loop(build.lshr(emit.add(length, 63), number(6))) as word:
            first = emit.mul(word, 64)
            count = emit.least(build.sub(length, first), 64)
            misses = emit.variable(0)
            with emit.loop(build.lshr(emit.add(count, 7), number(3))) as group:
                byte = number(0)
                for n in reversed(range(8)):
                    place = self._place(c_labels, emit.add(first, emit.add(emit.mul(group, 8), n)))
                    byte = emit.add(emit.mul(byte, 2), build.lshr(place, number(63)))
                build.store(build.or_(build.load(misses), build.shl(byte, emit.mul(group, 8))), misses)
            in_row = build.lshr(number(-1), build.sub(number(64), count))
            with emit.set_bits(build.and_(build.not_(build.load(misses)), in_row)) as bit:
                yield emit.add(first, bit)

    @contextlib.contextmanager
    def _pairs(self, b: Value, c_labels: Value, length: Value) -> Iterator[tuple[Value, Value]]:
        """A loop over the (C block, B block) pairs of one block of A."""
        emit = self.emit

        def blocks(n: Value) -> tuple[Value, Value]:
            c = emit.bytes_on(emit.pointer(self.given.c), emit.mul(self._place(c_labels, n), self.element_bytes))
            return c, emit.bytes_on(b, emit.mul(n, self.b_bytes))

        with self._hits(c_labels, length) if self.variant.sieve else emit.loop(length) as n:
            self._prefetch_next_row()
            if self.variant.long_rows:
                soon = blocks(emit.add(n, min(-(-_PREFETCH_DISTANCE // self.b_bytes), LOOKAHEAD)))
                for block, size in zip(soon, (self.c_bytes, self.b_bytes), strict=True):
                    for line in range(0, size, CACHE_LINE):
                        emit.prefetch(block, line)
            yield blocks(n)

    def _prefetch_next_row(self) -> None:
        """C is too large for any cache, so its next row is drawn in a little with every triplet."""
        emit = self.emit
        ahead = emit.ir.load(self.ahead)
        for line in range(max(self.c_bytes // (3 * CACHE_LINE), 1) if isinstance(self.c_bytes, int) else 1):
            emit.prefetch(emit.pointer(ahead), line * CACHE_LINE, level=2)
        emit.ir.store(emit.add(ahead, self.given.stride), self.ahead)


def emit_kernel(builder: Any, variant: Variant, arguments: Any) -> Value:
    """Write the kernel's body into a function whose arguments are `Arguments`."""
    return _Run(builder, variant, Arguments(*arguments)).write()


@functools.cache
def compiled(variant: Variant) -> Any:
    """The kernel as a C function; its `address` is what the row loop calls."""

    return raw.generated(lambda builder, arguments: emit_kernel(builder, variant, arguments), variant)


def sum_in_order(sizes: list[Array], dtype: np.dtype) -> bool:
    """Whether every term goes straight to C, as in lists. An edge and a large block sum a triplet's terms first."""
    return not any(
        edge_of(Shape.of(n1, n3, n2, dtype), targets.host()) or min(n1, n3) * n2 * dtype.itemsize >= _LARGE_BLOCK
        for n1, n3, n2 in itertools.product(*(classes.tolist() for classes in sizes))
    )


def addresses(sizes: tuple[Array, Array, Array], dtype: np.dtype, sieve: bool, b_length: float) -> Array:
    """A kernel for each block size of the rows, of A's columns and of B's. `b_length` is a mean row's blocks."""
    table = np.empty([len(classes) for classes in sizes], np.int64)
    for index in np.ndindex(table.shape):
        n1, n3, n2 = (int(classes[n]) for classes, n in zip(sizes, index, strict=True))
        small = max(n1 * n2, n2 * n3, n1 * n3) * dtype.itemsize in _SMALL_BLOCK
        if table.size > MOST_SHAPES:
            n1, n3, small = 0, 0, False
        shape = Shape.of(n1, n3, n2, dtype)
        long_rows = small and not sieve and b_length > _LONG_ROW
        table[index] = compiled(Variant(shape, sieve, long_rows, targets.host())).address
    return table
