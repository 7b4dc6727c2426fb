"""The maximal and the minimal kernel for one block shape, generated as LLVM code.

In the paper's terms X is walked in order, Y is fetched by rows, and Z is looked up at run time:

    maximal   X = A   Y = B    Z = C     Z += X · Y
    minimal   X = C   Y = Bᵀ   Z = A     X += Z · Y

A kernel takes a run of equal-sized X blocks from one row. Each X block links to a row of Y, and
each block of that row carries the label of its site in Z's halo. `place` turns that label into an
offset within this row of Z, or -1 if the row has no such block.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from multiply.kernels import raw
from multiply.kernels import target as targets
from multiply.kernels.block import BlockProduct, Operands, Shape
from multiply.kernels.emit import I32, Emitter, Value
from multiply.kernels.rows import LINK_COLUMNS, LINK_LABELS, LINK_LENGTH, LINK_VALUES
from shared.base.arrays import Array


class Arguments(NamedTuple):
    """All 64-bit integers; those marked * are addresses."""

    x: Value  # * the run's values
    labels: Value  # * the run's labels in X's halo
    blocks: Value
    links: Value  # * by X label: the address of the Y row, the address of its Z labels, its length
    place: Value  # *
    z: Value  # * this row of Z
    ahead: Value  # * how far the next row of Z has been prefetched; the kernel returns the new value
    stride: Value  # bytes to prefetch per triplet
    n1: Value
    n3: Value


LOOKAHEAD = 8  # entries that a kernel may read past the end of the Z labels
_LINE = 64
_PREFETCH_DISTANCE = 768  # bytes of Y
_MOST_SHAPES = 27  # beyond this, kernels are compiled per n2 only, and take n1 and n3 at run time
_LONG_ROW = 64  # blocks
_SMALL_BLOCK = range(64, 513)  # bytes; larger blocks are streams that the processor prefetches itself


@dataclass(frozen=True)
class Variant:
    shape: Shape
    minimal: bool
    sieve: bool  # Z lacks some of the blocks visited: weak reduction or weak extension
    long_rows: bool  # a row of Y overflows the first cache, so small blocks are worth prefetching
    target: targets.Target


class _Run:
    def __init__(self, builder: Any, variant: Variant, arguments: Arguments) -> None:
        self.variant, self.shape = variant, variant.shape
        self.emit = emit = Emitter(builder, self.shape.real_bytes)
        self.given = arguments
        self.product = BlockProduct(emit, self.shape, variant.target, arguments.n1, arguments.n3, not variant.minimal)
        self.element_bytes = element = self.shape.real_bytes * self.shape.parts
        n1, n3, n2 = self.product.n1, self.product.n3, self.shape.n2
        self.x_bytes = emit.mul(emit.mul(n1, n2 if variant.minimal else n3), element)
        self.y_bytes = emit.mul(n3, n2 * element)
        self.z_bytes = emit.mul(emit.mul(n1, n3 if variant.minimal else n2), element)
        self.ahead = emit.variable(arguments.ahead)

    def write(self) -> Value:
        emit, given = self.emit, self.given
        emit.align_stack()
        with emit.loop(given.blocks) as n:
            x = emit.bytes_on(emit.pointer(given.x), emit.mul(n, self.x_bytes))
            pairs = self._pairs(*self._link(n))
            if self.variant.minimal:
                self.product.add_many(x, pairs)
            else:
                self.product.hold(x)
                with pairs() as (z, y):
                    self.product.add_one(z, x, y)
        return emit.ir.load(self.ahead)

    def _link(self, block: Value) -> tuple[Value, Value, Value]:
        emit = self.emit
        link = emit.mul(emit.read(emit.pointer(self.given.labels), block, I32), LINK_COLUMNS)
        y, z_labels, length = (
            emit.read(emit.pointer(self.given.links), emit.add(link, m))
            for m in (LINK_VALUES, LINK_LABELS, LINK_LENGTH)
        )
        return emit.pointer(y), emit.pointer(z_labels), length

    def _place(self, z_labels: Value, n: Value) -> Value:
        emit = self.emit
        return emit.read(emit.pointer(self.given.place), emit.read(z_labels, n, I32), I32)

    @contextlib.contextmanager
    def _hits(self, z_labels: Value, length: Value) -> Iterator[Value]:
        """A loop over the blocks of a Y row that this row of Z has a block for.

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
                    place = self._place(z_labels, emit.add(first, emit.add(emit.mul(group, 8), n)))
                    byte = emit.add(emit.mul(byte, 2), build.lshr(place, number(63)))
                build.store(build.or_(build.load(misses), build.shl(byte, emit.mul(group, 8))), misses)
            in_row = build.lshr(number(-1), build.sub(number(64), count))
            with emit.set_bits(build.and_(build.not_(build.load(misses)), in_row)) as bit:
                yield emit.add(first, bit)

    def _pairs(self, y: Value, z_labels: Value, length: Value) -> Operands:
        """A loop over the (Z block, Y block) pairs of one X block."""
        emit = self.emit

        def blocks(n: Value) -> tuple[Value, Value]:
            z = emit.bytes_on(emit.pointer(self.given.z), emit.mul(self._place(z_labels, n), self.element_bytes))
            return z, emit.bytes_on(y, emit.mul(n, self.y_bytes))

        @contextlib.contextmanager
        def loop() -> Iterator[tuple[Value, Value]]:
            with self._hits(z_labels, length) if self.variant.sieve else emit.loop(length) as n:
                self._prefetch_next_row()
                if self.variant.long_rows:
                    soon = blocks(emit.add(n, min(-(-_PREFETCH_DISTANCE // self.y_bytes), LOOKAHEAD)))
                    for block, size in zip(soon, (self.z_bytes, self.y_bytes), strict=True):
                        for line in range(0, size, _LINE):
                            emit.prefetch(block, line)
                yield blocks(n)

        return loop

    def _prefetch_next_row(self) -> None:
        """Z is too large for any cache, so its next row is drawn in a little with every triplet."""
        emit = self.emit
        ahead = emit.ir.load(self.ahead)
        for line in range(max(self.z_bytes // (3 * _LINE), 1) if isinstance(self.z_bytes, int) else 1):
            emit.prefetch(emit.pointer(ahead), line * _LINE, level=2)
        emit.ir.store(emit.add(ahead, self.given.stride), self.ahead)


def emit_kernel(builder: Any, variant: Variant, arguments: Any) -> Value:
    """Write the kernel's body into a function whose arguments are `Arguments`."""
    return _Run(builder, variant, Arguments(*arguments)).write()


@functools.cache
def compiled(variant: Variant) -> Any:
    """The kernel as a C function; its `address` is what the row loop calls."""

    return raw.generated(lambda builder, arguments: emit_kernel(builder, variant, arguments), variant)


def addresses(sizes: tuple[Array, Array, Array], dtype: np.dtype, minimal: bool, sieve: bool, y_length: float) -> Array:
    """A kernel for each block size of the rows, of X's columns and of Y's. `y_length` is a mean row's blocks."""
    table = np.empty([len(classes) for classes in sizes], np.int64)
    for index in np.ndindex(table.shape):
        n1, x, y = (int(classes[n]) for classes, n in zip(sizes, index, strict=True))
        n3, n2 = (y, x) if minimal else (x, y)
        small = max(n1 * n2, n2 * n3, n1 * n3) * dtype.itemsize in _SMALL_BLOCK
        if table.size > _MOST_SHAPES:
            n1, n3, small = 0, 0, False
        shape = Shape.of(n1, n3, n2, dtype)
        long_rows = small and not sieve and y_length > _LONG_ROW
        table[index] = compiled(Variant(shape, minimal, sieve, long_rows, targets.host())).address
    return table
