"""A thin layer over llvmlite's builder: loops, variables and vectors of one floating-point type."""

import contextlib
from collections.abc import Iterator
from typing import Any

from llvmlite import ir

Value = Any  # an LLVM value, or a Python int where the generator knows it
I8, I32, I64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
CACHE_LINE = 64  # bytes


def whole_register(lanes: int) -> int:
    return 1 << (lanes - 1).bit_length()


def even_split(total: int, most: int) -> list[int]:
    pieces = -(-total // most)
    return [total // pieces + (n < total % pieces) for n in range(pieces)]


class Emitter:
    """Addresses are byte pointers; offsets count elements of the type that is read or written."""

    def __init__(self, builder: ir.IRBuilder, real_bytes: int) -> None:
        self.ir = builder
        self.real_bytes = real_bytes
        self.real = ir.DoubleType() if real_bytes == 8 else ir.FloatType()

    def integer(self, value: Value) -> Value:
        return I64(value) if isinstance(value, int) else value

    def add(self, a: Value, b: Value) -> Value:
        known = isinstance(a, int) and isinstance(b, int)
        return a + b if known else self.ir.add(self.integer(a), self.integer(b))

    def mul(self, a: Value, b: Value) -> Value:
        known = isinstance(a, int) and isinstance(b, int)
        return a * b if known else self.ir.mul(self.integer(a), self.integer(b))

    def least(self, a: Value, b: Value) -> Value:
        a, b = self.integer(a), self.integer(b)
        return self.ir.select(self.ir.icmp_signed("<", a, b), a, b)

    def intrinsic(self, name: str, result: Any, *arguments: Value, **options: object) -> Value:
        """Call one of LLVM's own functions."""
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.ir.call(self.ir.module.declare_intrinsic(f"llvm.{name}", fnty=kind), arguments, **options)

    def _suffix(self, vector: Value) -> str:
        return f"v{vector.type.count}f{8 * self.real_bytes}"

    def pointer(self, address: Value) -> Value:
        return self.ir.inttoptr(address, I8.as_pointer())

    def bytes_on(self, pointer: Value, count: Value) -> Value:
        return self.ir.gep(pointer, [self.integer(count)])

    def reals_on(self, pointer: Value, count: Value) -> Value:
        return self.bytes_on(pointer, self.mul(count, self.real_bytes))

    def _typed(self, pointer: Value, kind: Any) -> Value:
        return self.ir.bitcast(pointer, kind.as_pointer())

    def read(self, pointer: Value, index: Value, kind: Any = I64) -> Value:
        value = self.ir.load(self._typed(self.bytes_on(pointer, self.mul(index, kind.width // 8)), kind))
        return value if kind is I64 else self.ir.sext(value, I64)

    def read_unsigned(self, pointer: Value, index: Value, size: int) -> Value:
        address = self._typed(self.bytes_on(pointer, self.mul(index, size)), ir.IntType(8 * size))
        return self.ir.zext(self.ir.load(address), I64)

    def choose(self, condition: Value, yes: Value, no: Value) -> Value:
        """Selects without a branch, which LLVM would otherwise be free to make of it."""
        chosen = self.ir.select(condition, yes, no)
        chosen.set_metadata("unpredictable", self.ir.module.add_metadata([]))
        return chosen

    def write(self, pointer: Value, index: Value, value: Value) -> None:
        self.ir.store(value, self._typed(self.bytes_on(pointer, self.mul(index, value.type.width // 8)), value.type))

    def align_stack(self) -> None:
        """LLVM otherwise spills vectors at any multiple of 16 bytes, where half of them straddle cache lines."""
        self.prefetch(self.room(1))  # a use that is not optimised away

    def room(self, size: int) -> Value:
        """Reserves so many bytes on the stack, from the start of a cache line."""
        with self.ir.goto_entry_block():
            slot = self.ir.alloca(I8, size=size)
        slot.align = CACHE_LINE
        return slot

    def variable(self, value: Value) -> Value:
        with self.ir.goto_entry_block():
            slot = self.ir.alloca(self.integer(value).type)
        self.ir.store(self.integer(value), slot)
        return slot

    @contextlib.contextmanager
    def loop(self, count: Value, first: Value = 0) -> Iterator[Value]:
        """A loop that LLVM leaves as it is: the generator has already unrolled and vectorised."""
        build, first, count = self.ir, self.integer(first), self.integer(count)
        before, body, after = build.block, build.append_basic_block(), build.append_basic_block()
        build.cbranch(build.icmp_signed("<", first, count), body, after)
        build.position_at_end(body)
        index = build.phi(I64)
        index.add_incoming(first, before)
        yield index
        following = self.add(index, 1)
        index.add_incoming(following, build.block)
        branch = build.cbranch(build.icmp_signed("<", following, count), body, after)
        module = build.module
        rolled = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
        scalar = module.add_metadata([ir.MetaDataString(module, "llvm.loop.vectorize.width"), I32(1)])
        single = module.add_metadata([ir.MetaDataString(module, "llvm.loop.interleave.count"), I32(1)])
        node = module.add_metadata([ir.MetaDataString(module, body.name)])
        node.operands = (node, rolled, scalar, single)  # a loop's metadata must start with itself
        branch.set_metadata("llvm.loop", node)
        build.position_at_end(after)

    @contextlib.contextmanager
    def parts(self, count: Value, each: int) -> Iterator[tuple[Value, Value]]:
        """A loop over the first and the end of ranges of so many items."""
        with self.loop(self.ir.udiv(self.add(count, each - 1), I64(each))) as number:
            first = self.mul(number, each)
            yield first, self.least(self.add(first, each), count)

    @contextlib.contextmanager
    def set_bits(self, mask: Value) -> Iterator[Value]:
        """A loop over the positions of a mask's ones, lowest first."""
        build = self.ir
        before, body, after = build.block, build.append_basic_block(), build.append_basic_block()
        build.cbranch(build.icmp_signed("!=", mask, I64(0)), body, after)
        build.position_at_end(body)
        rest = build.phi(I64)
        rest.add_incoming(mask, before)
        yield build.cttz(rest, ir.IntType(1)(1))
        following = build.and_(rest, self.add(rest, -1))
        rest.add_incoming(following, build.block)
        build.cbranch(build.icmp_signed("!=", following, I64(0)), body, after)
        build.position_at_end(after)

    def zero(self, lanes: int) -> Value:
        return ir.VectorType(self.real, lanes)([0.0] * lanes)

    def load(self, pointer: Value, offset: Value, lanes: int) -> Value:
        address = self._typed(self.reals_on(pointer, offset), ir.VectorType(self.real, lanes))
        return self.ir.load(address, align=self.real_bytes)

    def store(self, pointer: Value, offset: Value, vector: Value) -> None:
        self.ir.store(vector, self._typed(self.reals_on(pointer, offset), vector.type), align=self.real_bytes)

    def stream(self, pointer: Value, offset: Value, vector: Value) -> None:
        """Store past the cache, at a multiple of the vector's size. A whole line then need not be read first."""
        address = self._typed(self.reals_on(pointer, offset), vector.type)
        store = self.ir.store(vector, address, align=vector.type.count * self.real_bytes)
        store.set_metadata("nontemporal", self.ir.module.add_metadata([I32(1)]))

    def shuffle(self, vector: Value, lanes: list[int], other: Value = None) -> Value:
        mask = ir.VectorType(I32, len(lanes))(lanes)
        return self.ir.shuffle_vector(vector, vector if other is None else other, mask)

    def resized(self, vector: Value, lanes: int) -> Value:
        """The first lanes; any beyond the vector's own are undefined."""
        have = vector.type.count
        return (
            vector
            if have == lanes
            else self.shuffle(vector, [min(n, have) for n in range(lanes)], vector.type(ir.Undefined))
        )

    def picked(self, picks: list[tuple[Value, int]]) -> Value:
        """A vector of these lanes of other vectors, merged two at a time."""
        sources = list({id(vector): vector for vector, _ in picks}.values())
        lanes = max(whole_register(len(picks)), *(vector.type.count for vector in sources))
        parts = [
            (self.resized(vector, lanes), {n: lane for n, (source, lane) in enumerate(picks) if source is vector})
            for vector in sources
        ]
        while len(parts) > 1:
            (left, from_left), (right, from_right), *parts = parts
            wanted = from_left | {n: lanes + lane for n, lane in from_right.items()}
            merged = self.shuffle(left, [wanted.get(n, n) for n in range(lanes)], right)
            parts.append((merged, {n: n for n in wanted}))
        vector, places = parts[0]
        return self.shuffle(vector, [places[n] for n in range(len(picks))])

    def rearranged(self, wanted: list[list[tuple[Value, int]]], lanes: int) -> list[Value]:
        """Several vectors as `picked` gives them, from shuffles of two vectors that serve more than one at a time.

        As in a transposition, each vector takes some lanes from the first half of its sources and the rest from the
        second. Those that need the same half have their lanes packed together.
        """
        sharing: dict[tuple[int, ...], list[tuple[int, list[int]]]] = {}
        for number, picks in enumerate(wanted):
            sources = list(dict.fromkeys(id(vector) for vector, _ in picks))
            if len(sources) > 2:
                sources.sort(key=[id(vector) for own in wanted for vector, _ in own].index)
                for half in (sources[: len(sources) // 2], sources[len(sources) // 2 :]):
                    places = [n for n, (vector, _) in enumerate(picks) if id(vector) in half]
                    sharing.setdefault(tuple(half), []).append((number, places))

        wanted = [[*picks] for picks in wanted]
        for requests in sharing.values():
            packs: list[list[tuple[int, int]]] = [[]]
            for number, places in requests:
                if len(packs[-1]) + len(places) > lanes:
                    packs.append([])
                packs[-1] += [(number, place) for place in places]
            vectors = self.rearranged([[wanted[number][place] for number, place in pack] for pack in packs], lanes)
            for vector, pack in zip(vectors, packs, strict=True):
                for lane, (number, place) in enumerate(pack):
                    wanted[number][place] = vector, lane
        return [self.picked(picks) for picks in wanted]

    def broadcast(self, pointer: Value, offset: Value, lanes: int) -> Value:
        return self.shuffle(self.load(pointer, offset, 1), [0] * lanes)

    def opaque(self, vector: Value) -> Value:
        """Hides a value from LLVM, which would spend a shuffle on the lower half of a broadcast, which is free."""
        return self.intrinsic(f"arithmetic.fence.{self._suffix(vector)}", vector.type, vector)

    def vector(self, values: list[Value]) -> Value:
        vector = ir.VectorType(values[0].type, len(values))(None)
        for lane, value in enumerate(values):
            vector = self.ir.insert_element(vector, value, I32(lane))
        return vector

    def spread(self, value: Value, lanes: int) -> Value:
        return self.shuffle(self.vector([value]), [0] * lanes)

    def total(self, vector: Value) -> Value:
        """Returns the sum of its lanes, in any order."""
        name = f"vector.reduce.fadd.{self._suffix(vector)}"
        return self.intrinsic(name, self.real, self.real(-0.0), vector, fastmath=("reassoc",))

    def _interleaved(self, upper: Value, lower: Value, stride: int) -> tuple[Value, Value]:
        """Two vectors with the upper's odd runs of lanes exchanged for the lower's even ones."""
        lanes = upper.type.count
        evens = [lanes + n - stride if n & stride else n for n in range(lanes)]
        return self.shuffle(upper, evens, lower), self.shuffle(upper, [n + stride for n in evens], lower)

    def totals(self, vectors: list[Value]) -> Value:
        """Lane n is the total of vector n. There are as many vectors as lanes."""
        while (stride := len(vectors) // 2) > 0:
            vectors = [self.ir.fadd(*self._interleaved(vectors[n], vectors[n + stride], stride)) for n in range(stride)]
        return vectors[0]

    def transposed(self, rows: list[Value]) -> list[Value]:
        """Transposes a square, whose side is a power of two."""
        rows, stride = [*rows], len(rows)
        while stride := stride // 2:
            for n in (n for n in range(len(rows)) if not n & stride):
                rows[n], rows[n + stride] = self._interleaved(rows[n], rows[n + stride], stride)
        return rows

    def gather(self, pointer: Value, offsets: range) -> Value:
        """Scattered elements as one vector, padded with zeros to a whole register."""
        vector = self.zero(whole_register(len(offsets)))
        for lane, offset in enumerate(offsets):
            element = self.ir.extract_element(self.load(pointer, offset, 1), I32(0))
            vector = self.ir.insert_element(vector, element, I32(lane))
        return vector

    def times_i(self, vector: Value) -> Value:
        """Multiply interleaved complex numbers by the imaginary unit."""
        lanes = vector.type.count
        return self.shuffle(vector, [n - 1 if n % 2 else lanes + n + 1 for n in range(lanes)], self.ir.fneg(vector))

    def accumulate(self, total: Value, a: Value, b: Value) -> None:
        """Add a · b to a variable."""
        self.ir.store(self.intrinsic(f"fmuladd.{self._suffix(a)}", a.type, a, b, self.ir.load(total)), total)

    def prefetch(self, pointer: Value, offset: Value = 0, level: int = 1) -> None:
        self.intrinsic("prefetch.p0", ir.VoidType(), self.bytes_on(pointer, offset), I32(0), I32(4 - level), I32(1))
