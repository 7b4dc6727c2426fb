"""Vector code for the product of two row-major blocks, C[n1, n2] += A[n1, n3] · B[n3, n2].

C is cut into register blocks. For each k, such a block loads a few vectors from row k of B and meets them with one
broadcast element of A per row. A complex product is the real one with twice the columns and twice the depth: the
imaginary part of A[r, k] meets i times row k of B. See Goto and van de Geijn, doi:10.1145/1356052.1356053.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from multiply.codegen import forms
from multiply.codegen.emit import CACHE_LINE, Emitter, Value, even_split, whole_register
from multiply.codegen.target import Target

_IN_FLIGHT = 8  # independent multiply-adds that keep two four-cycle pipes busy
_UNROLLED = 120  # multiply-adds per register block up to which the loop over k is written out
_GATHERED = 200  # elements of A up to which transposing it for the edge is written out
_BURST = 2  # prefetches of a block in one pass. More at once would stall until most had arrived


class Prefetch(NamedTuple):
    """A block that is drawn into a cache during a product."""

    pointer: Value
    size: int  # bytes
    level: int
    is_short: Value = None  # whether it is held in the short form, if it may be


class Factors(NamedTuple):
    a: Value
    b: Value
    prefetches: tuple[Prefetch, ...] = ()


# A loop over the products of one pass through the registers. It is told how many passes came before.
Operands = Callable[[Value], contextlib.AbstractContextManager[Factors]]
_Pass = Callable[[], contextlib.AbstractContextManager[tuple[Factors, Value]]]


@dataclass(frozen=True)
class Shape:
    """`n1` and `n3` are 0 in a kernel that takes them at run time."""

    n1: int
    n3: int
    n2: int
    real_bytes: int
    is_complex: bool

    @classmethod
    def of(cls, n1: int, n3: int, n2: int, dtype: np.dtype) -> "Shape":
        return cls(n1, n3, n2, np.finfo(dtype).dtype.itemsize, dtype.kind == "c")

    @property
    def parts(self) -> int:
        return 2 if self.is_complex else 1


class _Vector(NamedTuple):
    column: int  # from the left edge of the register block
    used: int
    lanes: int


def _vectors(strip: tuple[int, ...]) -> list[_Vector]:
    """A short last vector overlaps its neighbour if it can: both then store the same values there."""
    vectors = [_Vector(n * strip[0], used, whole_register(used)) for n, used in enumerate(strip)]
    column, used, lanes = vectors[-1]
    if len(strip) > 1:
        vectors[-1] = _Vector(column + used - lanes, lanes, lanes)
    return vectors


def _doubled(width: int, lanes: int) -> list[range]:
    """The columns of each vector, if each takes two lanes. Even and odd ones are the cheapest to part."""
    whole = width - width % lanes
    groups = [range(first + parity, first + lanes, 2) for first in range(0, whole, lanes) for parity in (0, 1)]
    return groups + [range(whole, width)] * (whole < width)


def edge_of(shape: Shape, target: Target) -> int:
    """Returns how many last columns are vectorised down the rows, while A is reused.

    Widths 1, 5, 9 and 13 would else spend a whole multiply-add on each element of their last column.
    """
    lanes = target.vector_bytes // shape.real_bytes
    is_thin = (rest := shape.n2 % lanes) <= lanes // 4 and not shape.is_complex
    return rest if is_thin and shape.n1 > 2 * rest and shape.n1 * shape.n3 <= _GATHERED else 0


class BlockProduct:
    """With `reused_a`, call `hold` for each A and then `add_one` for each B. Without, call `add_many`."""

    def __init__(self, emit: Emitter, shape: Shape, target: Target, n1: Value, n3: Value, reused_a: bool) -> None:
        self.emit, self.shape, self.target = emit, shape, target
        self.n1, self.n3 = shape.n1 or n1, shape.n3 or n3
        self.width = shape.n2 * shape.parts
        self.depth = emit.mul(self.n3, shape.parts)
        self.lanes = lanes = target.vector_bytes // shape.real_bytes
        full, rest = divmod(self.width, lanes)
        self.edge = edge_of(shape, target) if reused_a else 0
        vectors = [lanes] * full + [rest] * (rest > self.edge)
        counts = min((even_split(len(vectors), most) for most in range(1, 7)), key=self._cycles)
        ends = list(itertools.accumulate(counts))
        self.strips = [tuple(vectors[end - count : end]) for end, count in zip(ends, counts, strict=True)]
        self._held: list[Value] = []
        # Rows of half a vector or less lie side by side in one, so that the whole width works.
        rows = lanes // self.width
        is_narrow = reused_a and not shape.is_complex and rows > 1 and rest > 1 and lanes % self.width == 0
        fits = is_narrow and shape.n1 % rows == 0 and 0 < shape.n1 // rows * shape.n3 <= target.registers // 2
        self._stacked_rows = rows if fits else 0
        self._held_columns: list[tuple[range, list[Value]]] = []

    def _heights(self, vectors: int) -> list[int]:
        most = (self.target.registers - vectors - self.shape.parts) // vectors
        return even_split(self.shape.n1, most) if self.shape.n1 else [min(most, 4)]

    def _cycles(self, counts: list[int]) -> float:
        """A register block's step takes its multiply-adds, its loads or their latency, whichever is longest."""
        return sum(max(r * v, r + v, _IN_FLIGHT) + (r + v) / 8 for v in counts for r in self._heights(v))

    @property
    def passes(self) -> int:
        """How many register blocks C is cut into."""
        return sum(len(self._heights(len(strip))) for strip in self.strips)

    @property
    def _fits_registers(self) -> bool:
        return self.shape.n1 > 0 and len(self.strips) == 1 and len(self._heights(len(self.strips[0]))) == 1

    def hold(self, a: Value) -> None:
        """Prepare A once for all the products that follow. LLVM keeps what it can in registers."""
        if self._stacked_rows:
            self._held = [
                self.emit.shuffle(rows, [lane // self.width * self.n3 + k for lane in range(self.lanes)])
                for top in range(0, self.n1, self._stacked_rows)
                for rows in [self.emit.load(a, top * self.n3, self._stacked_rows * self.n3)]
                for k in range(self.n3)
            ]
            return
        if self.edge:
            groups = [range(top, min(top + self.lanes, self.n1)) for top in range(0, self.n1, self.lanes)]
            self._held_columns = [
                (
                    rows,
                    [
                        self.emit.gather(a, range(rows[0] * self.n3 + k, rows.stop * self.n3, self.n3))
                        for k in range(self.n3)
                    ],
                )
                for rows in groups
            ]
        if self._fits_registers and self.n1 * self.depth <= self.target.registers:
            lanes = _vectors(self.strips[0])[0].lanes
            self._held = [self.emit.broadcast(a, n, lanes) for n in range(self.n1 * self.depth)]

    @contextlib.contextmanager
    def _repeated(self, count: Value, first: Value, step: int) -> Iterator[Value]:
        if isinstance(count, int) and count == 1:
            yield first
        else:
            with self.emit.loop(count) as index:
                yield self.emit.add(first, self.emit.mul(index, step))

    @contextlib.contextmanager
    def _next_pass(self, operands: Operands, counter: Value) -> Iterator[tuple[Factors, Value]]:
        done = self.emit.ir.load(counter)
        with operands(done) as factors:
            yield factors, done
        self.emit.ir.store(self.emit.add(done, 1), counter)

    def _prefetching(self, blocks: tuple[Prefetch, ...], done: Value, passes: int, steps: int) -> Callable[[], None]:
        """Each pass draws in its share of the blocks. Returns what to emit at each of its steps."""
        emit, cursors = self.emit, []
        for pointer, size, level, is_short in blocks:
            is_burst = size <= _BURST * CACHE_LINE * passes
            turns = 1 if is_burst else steps
            most = -(-size // (passes * turns))
            least = -(-most * forms.SHORT_BYTES // self.shape.real_bytes)
            stride = most if is_short is None else emit.choose(is_short, emit.integer(least), emit.integer(most))
            first, lines = emit.bytes_on(pointer, emit.mul(done, emit.mul(stride, turns))), range(0, most, CACHE_LINE)
            if is_burst:
                for line in lines:
                    emit.prefetch(first, line, level)
            else:
                cursors.append((emit.variable(first), stride, lines, level))

        def step() -> None:
            for cursor, stride, lines, level in cursors:
                for line in lines:
                    emit.prefetch(emit.ir.load(cursor), line, level)
                emit.ir.store(emit.bytes_on(emit.ir.load(cursor), stride), cursor)

        return step

    def _steps(self, count: Value, each: int, prefetch: Callable[[], None], step: Callable[[Value], None]) -> None:
        """Emits steps of `each` multiply-adds. If many are unrolled, LLVM puts one sum's in a row, and they wait."""
        if isinstance(count, int) and count * each <= _UNROLLED:
            for n in range(count):
                prefetch()
                step(n)
        else:
            with self.emit.loop(count) as n:
                prefetch()
                step(n)

    def _row_runs(self, heights: list[int]) -> Iterator[tuple[Value, Value, int]]:
        """Runs of equally high register blocks, as (how many, first row, height)."""
        if not self.shape.n1:
            full = self.emit.ir.udiv(self.n1, self.emit.integer(heights[0]))
            rest = self.emit.mul(full, heights[0])
            yield from [(full, 0, heights[0]), (self.emit.ir.sub(self.n1, rest), rest, 1)]
            return
        row = 0
        for height, run in itertools.groupby(heights):
            count = len(list(run))
            yield count, row, height
            row += count * height

    def add_one(self, c: Value, factors: Factors) -> None:
        """With prefetches, C is not read until the product has been summed, which gives it time to arrive."""
        if self._stacked_rows:
            self._stacked_block(c, factors.b)
            return
        self._register_blocks(c, lambda _: contextlib.nullcontext(factors), in_order=not factors.prefetches)
        for column in range(self.width - self.edge, self.width):
            self._edge_column(c, factors.b, column)

    def _stacked_block(self, c: Value, b: Value) -> None:
        emit, repeated = self.emit, [*range(self.width)] * self._stacked_rows
        rows = [emit.shuffle(emit.load(b, k * self.width, self.width), repeated) for k in range(self.n3)]
        for stack in range(self.n1 // self._stacked_rows):
            total = emit.variable(emit.load(c, stack * self.lanes, self.lanes))
            for k, row in enumerate(rows):
                emit.accumulate(total, self._held[stack * self.n3 + k], row)
            emit.store(c, stack * self.lanes, emit.ir.load(total))

    def _edge_column(self, c: Value, b: Value, column: int) -> None:
        emit = self.emit
        sums = [emit.variable(emit.zero(whole_register(len(rows)))) for rows, _ in self._held_columns]
        for k in range(self.n3):
            factor = emit.broadcast(b, k * self.width + column, self.lanes)
            for total, (_, held) in zip(sums, self._held_columns, strict=True):
                emit.accumulate(total, held[k], emit.resized(factor, held[k].type.count))
        for total, (rows, _) in zip(sums, self._held_columns, strict=True):
            for lane, r in enumerate(rows):
                element = r * self.width + column
                emit.store(
                    c, element, emit.ir.fadd(emit.load(c, element, 1), emit.shuffle(emit.ir.load(total), [lane]))
                )

    def add_many(self, c: Value, operands: Operands, in_order: bool) -> None:
        """Add every product that the loop visits, while C stays in registers.

        `in_order` keeps one chain of sums for each value, so that the bits do not depend on where lists are cut.
        Otherwise the products are summed before they meet C. In single precision, the many that are each under half
        of C's last bit would else be lost, and they often have one sign.
        """
        if not in_order and self.can_pair and self.n1 < _IN_FLIGHT:
            self.add_paired(c, operands)
        elif not in_order and self._takes_two_rows:
            heights = [2 * pairs for pairs in even_split(self.n1 // 2, (self.target.registers - 5) // 3)]
            self._in_passes(operands, heights, functools.partial(self._two_row_block, c))
        else:
            self._register_blocks(c, operands, in_order)

    def _register_blocks(self, c: Value, operands: Operands, in_order: bool) -> None:
        column, next_pass = 0, functools.partial(self._next_pass, operands, self.emit.variable(0))
        for strip, run in itertools.groupby(self.strips):
            count = len(list(run))
            with self._repeated(count, column, sum(strip)) as left:
                for blocks, row, height in self._row_runs(self._heights(len(strip))):
                    with self._repeated(blocks, row, height) as top:
                        self._register_block(c, next_pass, top, height, left, _vectors(strip), in_order)
            column += count * sum(strip)

    def _register_block(
        self, c: Value, next_pass: _Pass, top: Value, height: int, left: Value, vectors: list[_Vector], in_order: bool
    ) -> None:
        emit, parts = self.emit, self.shape.parts
        corner = emit.reals_on(c, emit.add(emit.mul(top, self.width), left))

        def old(r: int, v: _Vector) -> Value:
            return emit.resized(emit.load(corner, r * self.width + v.column, v.used), v.lanes)

        sums = {
            (r, v): emit.variable(old(r, v) if in_order else emit.zero(v.lanes)) for r in range(height) for v in vectors
        }

        def step(a: Value, b: Value, k: Value) -> None:
            # A short vector of B is read whole: value buffers are padded, and stores are exact.
            row = [emit.load(b, emit.add(emit.mul(k, self.width), v.column), v.lanes) for v in vectors]
            for part in range(parts):
                if part:
                    row = [emit.times_i(piece) for piece in row]
                for r in range(height):
                    element = emit.add(emit.mul(r, self.depth), emit.add(emit.mul(k, parts), part))
                    factor = self._held[element] if self._held else emit.broadcast(a, element, vectors[0].lanes)
                    if vectors[-1].lanes < vectors[0].lanes:
                        factor = emit.opaque(factor)
                    for v, piece in zip(vectors, row, strict=True):
                        emit.accumulate(sums[r, v], emit.resized(factor, v.lanes), piece)

        with next_pass() as ((a, b, prefetches), done):
            prefetch = self._prefetching(prefetches, done, self.passes, self.shape.n3)
            a, b = emit.reals_on(a, emit.mul(top, self.depth)), emit.reals_on(b, left)
            self._steps(self.n3, 0 if self._held else parts * len(sums), prefetch, functools.partial(step, a, b))
        totals = {place: emit.ir.load(total) for place, total in sums.items()}
        if not in_order:  # before any is stored, as vectors may overlap
            totals = {place: emit.ir.fadd(old(*place), total) for place, total in totals.items()}
        for (r, v), total in totals.items():
            emit.store(corner, r * self.width + v.column, emit.resized(total, v.used))

    @property
    def can_pair(self) -> bool:
        """Whether `add_paired` takes this shape: a row of C is one whole register."""
        is_one_vector = self.width in (2, 4, 8, 16) and self.width <= self.lanes
        return is_one_vector and self.shape.n1 > 0 and self.n3 % 2 == 0 and not self.shape.is_complex

    def add_paired(self, c: Value, operands: Operands) -> None:
        """Take k two at a time, in alternate lanes: half the broadcasts, and twice the lanes or the sums."""
        is_low = self.n1 < _IN_FLIGHT
        groups = _doubled(self.width, self.width if is_low else self.lanes)
        heights = even_split(self.n1, self.n1 if is_low else (self.target.registers - 4) // len(groups))
        self._in_passes(operands, heights, functools.partial(self._paired_block, c, groups, len(heights)))

    def _in_passes(self, operands: Operands, heights: list[int], block: Callable[[_Pass, Value, int], None]) -> None:
        next_pass = functools.partial(self._next_pass, operands, self.emit.variable(0))
        for blocks, row, height in self._row_runs(heights):
            with self._repeated(blocks, row, height) as top:
                block(next_pass, top, height)

    def _paired_block(
        self, c: Value, groups: list[range], passes: int, next_pass: _Pass, top: Value, height: int
    ) -> None:
        emit, width = self.emit, self.width
        sums = [[emit.variable(emit.zero(2 * len(group))) for group in groups] for _ in range(height)]

        def step(a: Value, b: Value, k: Value) -> None:
            rows = [emit.load(b, emit.mul(emit.add(k, n), width), width) for n in (0, 1)]
            columns = [emit.picked([(row, n) for n in group for row in rows]) for group in groups]
            for r in range(height):
                self._add_pair(sums[r], emit.reals_on(a, emit.add(r * self.n3, k)), columns)

        with next_pass() as ((a, b, prefetches), done):
            prefetch = self._prefetching(prefetches, done, passes, self.n3 // 2)
            a = emit.reals_on(a, emit.mul(top, self.n3))
            self._steps(self.n3 // 2, height * len(groups), prefetch, lambda n: step(a, b, emit.mul(n, 2)))
        c = emit.reals_on(c, emit.mul(top, width))
        for r in range(height):
            row = emit.ir.fadd(*map(emit.picked, self._unpaired(sums[r], groups)))
            emit.store(c, r * width, emit.ir.fadd(emit.load(c, r * width, width), row))

    def _add_pair(self, sums: list[Value], pair: Value, vectors: list[Value]) -> None:
        """The two values of A at this address are broadcast into alternate lanes."""
        factors = self.emit.shuffle(self.emit.load(pair, 0, 2), [0, 1] * (vectors[0].type.count // 2))
        for total, vector in zip(sums, vectors, strict=True):
            self.emit.accumulate(total, factors, vector)

    def _unpaired(self, sums: list[Value], groups: list[range]) -> list[list[tuple[Value, int]]]:
        """Where each column's even lane lies, and where its odd one does."""
        totals = zip(map(self.emit.ir.load, sums), groups, strict=True)
        found = {column: (total, 2 * n) for total, group in totals for n, column in enumerate(group)}
        return [[(total, lane + parity) for _, (total, lane) in sorted(found.items())] for parity in (0, 1)]

    @property
    def _takes_two_rows(self) -> bool:
        """This pays in an outer product, where two rows of a vector and a half fill three vectors."""
        is_real_column = self.shape.n3 == 1 and self.shape.n1 > 0 and not self.shape.is_complex
        return is_real_column and self.n1 % 2 == 0 and 2 * self.width == 3 * self.lanes

    def _two_row_block(self, c: Value, next_pass: _Pass, top: Value, height: int) -> None:
        """Each of B's values stands in two lanes, one for each row."""
        emit, lanes, groups = self.emit, self.lanes, _doubled(self.width, self.lanes)
        sums = [[emit.variable(emit.zero(lanes)) for _ in groups] for _ in range(height // 2)]
        with next_pass() as ((a, b, _), _):
            row = emit.load(b, 0, lanes), emit.load(b, lanes, lanes // 2)
            doubled = [emit.shuffle(row[g.start // lanes], (np.repeat(g, 2) % lanes).tolist()) for g in groups]
            for n, own in enumerate(sums):
                self._add_pair(own, emit.reals_on(a, emit.add(top, 2 * n)), doubled)
        c = emit.reals_on(c, emit.mul(top, self.width))
        for n, own in enumerate(sums):
            two_rows = list(itertools.chain(*self._unpaired(own, groups)))
            for first in range(0, len(two_rows), lanes):
                offset, values = n * len(two_rows) + first, emit.picked(two_rows[first : first + lanes])
                emit.store(c, offset, emit.ir.fadd(emit.load(c, offset, lanes), values))
