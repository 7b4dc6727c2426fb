"""Vector code for the product of two row-major blocks, C[n1, n2] += A[n1, n3] · B[n3, n2].

C is cut into tiles that fit the registers. For each k, a tile loads a few vectors from row k of B
and meets them with one broadcast element of A per row. A complex product is the real one with
twice the columns and twice the depth: the imaginary part of A[r, k] meets i times row k of B.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from multiply.kernels.emit import Emitter, Value
from multiply.kernels.target import Target

_IN_FLIGHT = 8  # independent multiply-adds that keep two four-cycle pipes busy
_UNROLLED = 120  # multiply-adds per tile up to which the loop over k is written out

Operands = Callable[[], contextlib.AbstractContextManager[tuple[Value, Value]]]


@dataclass(frozen=True)
class Shape:
    """`n1` and `n3` are 0 in a kernel that takes them at run time."""

    n1: int
    n3: int
    n2: int
    real_bytes: int
    is_complex: bool

    @property
    def parts(self) -> int:
        return 2 if self.is_complex else 1


def _even_split(total: int, most: int) -> list[int]:
    pieces = -(-total // most)
    return [total // pieces + (n < total % pieces) for n in range(pieces)]


def _whole_register(lanes: int) -> int:
    return 1 << (lanes - 1).bit_length()


class BlockProduct:
    def __init__(self, emit: Emitter, shape: Shape, target: Target, n1: Value, n3: Value) -> None:
        self.emit, self.shape, self.target = emit, shape, target
        self.n1, self.n3 = shape.n1 or n1, shape.n3 or n3
        self.width = shape.n2 * shape.parts
        self.depth = emit.mul(self.n3, shape.parts)
        lanes = target.vector_bytes // shape.real_bytes
        vectors = [lanes] * (self.width // lanes) + [self.width % lanes] * (self.width % lanes > 0)
        counts = min((_even_split(len(vectors), most) for most in range(1, 7)), key=self._cycles)
        ends = list(itertools.accumulate(counts))
        self.strips = [tuple(vectors[end - count : end]) for end, count in zip(ends, counts, strict=True)]

    def _heights(self, vectors: int) -> list[int]:
        most = (self.target.registers - vectors - self.shape.parts) // vectors
        return _even_split(self.shape.n1, most) if self.shape.n1 else [min(most, 4)]

    def _cycles(self, counts: list[int]) -> float:
        """A tile's step takes its multiply-adds, its loads or their latency, whichever is longest."""
        return sum(max(r * v, r + v, _IN_FLIGHT) + (r + v) / 8 for v in counts for r in self._heights(v))

    @contextlib.contextmanager
    def _repeated(self, count: Value, first: Value, step: int) -> Iterator[Value]:
        if isinstance(count, int) and count == 1:
            yield first
        else:
            with self.emit.loop(count) as index:
                yield self.emit.add(first, self.emit.mul(index, step))

    def _row_runs(self, vectors: int) -> Iterator[tuple[Value, Value, int]]:
        """Runs of equally high tiles, as (how many, first row, height)."""
        heights = self._heights(vectors)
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

    def accumulate(self, c: Value, operands: Operands) -> None:
        """Add to the block at `c` the product of every (A, B) that the `operands` loop visits."""
        column = 0
        for strip, run in itertools.groupby(self.strips):
            count = len(list(run))
            with self._repeated(count, column, sum(strip)) as left:
                for tiles, row, height in self._row_runs(len(strip)):
                    with self._repeated(tiles, row, height) as top:
                        self._tile(c, operands, top, height, left, strip)
            column += count * sum(strip)

    def _tile(self, c: Value, operands: Operands, top: Value, height: int, left: Value, strip: tuple[int, ...]) -> None:
        emit = self.emit
        columns = [0, *itertools.accumulate(strip)]
        cells = list(itertools.product(range(height), range(len(strip))))
        corner = emit.reals_on(c, emit.add(emit.mul(top, self.width), left))
        lanes = [_whole_register(n) for n in strip]
        sums = {
            (r, v): emit.variable(emit.resized(emit.load(corner, r * self.width + columns[v], strip[v]), lanes[v]))
            for r, v in cells
        }

        def step(a: Value, b: Value, k: Value) -> None:
            # A short last vector of B is read whole: value buffers are padded, and stores are exact.
            row = emit.reals_on(b, emit.mul(k, self.width))
            vectors = [emit.load(row, columns[v], lanes[v]) for v in range(len(strip))]
            for part in range(self.shape.parts):
                if part:
                    vectors = [emit.times_i(vector) for vector in vectors]
                for r in range(height):
                    element = emit.add(emit.mul(r, self.depth), emit.add(emit.mul(k, self.shape.parts), part))
                    factor = emit.broadcast(a, element, lanes[0])
                    for v, vector in enumerate(vectors):
                        total = emit.multiply_add(emit.resized(factor, lanes[v]), vector, emit.ir.load(sums[r, v]))
                        emit.ir.store(total, sums[r, v])

        with operands() as (a, b):
            a, b = emit.reals_on(a, emit.mul(top, self.depth)), emit.reals_on(b, left)
            if 0 < self.shape.n3 * self.shape.parts * len(cells) <= _UNROLLED:
                for k in range(self.n3):
                    step(a, b, k)
            else:
                with emit.loop(self.n3) as k:
                    step(a, b, k)
        for r, v in cells:
            emit.store(corner, r * self.width + columns[v], emit.resized(emit.ir.load(sums[r, v]), strip[v]))
