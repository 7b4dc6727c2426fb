"""The kernels that sum a stack of C in registers, generated as LLVM code. `panel_form` has the terms."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from multiply.codegen import raw
from multiply.codegen.emit import CACHE_LINE, Value
from multiply.products.planned.kernels.packing import Memory, Shuffler
from multiply.products.planned.kernels.panel_form import (
    ADD,
    BASES,
    C_BASE,
    FIRST_BASE,
    LINE_ROWS,
    NEXT_PANEL_BASE,
    PANEL,
    SINK,
    STREAM,
    STRIDE,
    ZEROS,
    Form,
)

LOOKAHEAD = 48  # entries ahead that the stream is drawn into the second cache
_SOON = 10  # and from there into the first
STACKS_AHEAD = 8
_UNROLLED = 25  # values of a block. With more, and all written out, LLVM spills the sums
_LARGE_AHEAD = 8  # entries
_LISTS_AHEAD = 768  # bytes


class StackArguments(NamedTuple):
    frame: Value  # *
    stacks: Value  # * for each: how many entries it has of each depth, and then each member's offset in C
    count: Value
    lines: Value  # * by entry, in 16 bits
    offsets: Value  # * by entry
    mode: Value  # WRITE, ADD or STREAM
    next_labels: Value  # * of the next panel's slots, whose blocks are drawn in meanwhile
    next_offsets: Value  # *
    next_slots: Value
    pace: Value  # slots for each stack


class _Stacks:
    """A run of stacks with `outer` orbitals in the stream's direction."""

    def __init__(self, builder: Any, form: Form, outer: int, depths: tuple[int, ...], given: StackArguments) -> None:
        self.memory = memory = Memory(builder, form, given.frame)
        self.emit = emit = memory.emit
        self.form, self.outer, self.depths, self.given = form, outer, depths, given
        self.panel, self.line_rows = memory.pointer(PANEL), memory.pointer(LINE_ROWS)
        self.used, self.shuffler = emit.variable(0), Shuffler(emit, form, outer)
        self.ahead, self.stride = emit.variable(0), emit.read(memory.frame, STRIDE)
        self.sums = [[emit.variable(emit.zero(lanes)) for lanes in form.vectors] for _ in range(outer)]
        self.record_bytes = memory.offset_bytes * (len(depths) + form.members)

    def write(self) -> Value:
        """Returns how many entries there were."""
        emit = self.emit
        emit.align_stack()
        with emit.loop(self.given.count) as stack:
            record = emit.bytes_on(emit.pointer(self.given.stacks), emit.mul(stack, self.record_bytes))
            offsets = emit.bytes_on(record, self.memory.offset_bytes * len(self.depths))
            self._draw_in_lists(stack, record)
            with self._drawing_in_next_panel(stack):
                self._start(offsets)
                for number, depth in enumerate(self.depths):
                    self._add(self.memory.offset(record, number), depth)
            self._finish(stack, offsets)
        return emit.ir.load(self.used)

    def _is(self, mode: int) -> Value:
        return self.emit.ir.icmp_signed("==", self.given.mode, self.emit.integer(mode))

    def _draw_in_lists(self, stack: Value, record: Value) -> None:
        """They are read in order, but too slowly for the processor to fetch them ahead among all the blocks."""
        emit, given, offset_bytes = self.emit, self.given, self.memory.offset_bytes
        entry, slot = emit.ir.load(self.used), emit.mul(stack, given.pace)
        of_entries = [(given.lines, entry, 2), (given.offsets, entry, offset_bytes)]
        of_slots = [(given.next_labels, slot, 4), (given.next_offsets, slot, offset_bytes * self.form.members)]
        for address, index, size in of_entries + of_slots:
            emit.prefetch(emit.pointer(address), emit.add(emit.mul(index, size), _LISTS_AHEAD))
        emit.prefetch(record, _LISTS_AHEAD)

    @contextlib.contextmanager
    def _drawing_in_next_panel(self, stack: Value) -> Iterator[None]:
        """Encloses a stack's entries. Where members have rows, they take turns, and each entry draws in a little."""
        emit, frame = self.emit, self.memory.frame
        if self.form.has_own_rows:
            member = emit.ir.urem(stack, emit.integer(self.form.members))
            cursor = emit.add(emit.mul(member, BASES), FIRST_BASE + NEXT_PANEL_BASE)
            emit.ir.store(emit.read(frame, cursor), self.ahead)
            yield
            emit.write(frame, cursor, emit.ir.load(self.ahead))
        else:
            self._draw_in_next_slots(stack)
            yield

    def _draw_in_next_slots(self, stack: Value) -> None:
        emit, given = self.emit, self.given
        first = emit.mul(stack, given.pace)
        end = emit.least(emit.add(first, given.pace), given.next_slots)
        labels, offsets = emit.pointer(given.next_labels), emit.pointer(given.next_offsets)
        with emit.loop(end, first) as slot:
            for block in self.memory.slot_blocks(labels, offsets, slot, NEXT_PANEL_BASE):
                self.memory.prefetch(block, self.form.size * self.depths[-1], level=2)

    def _start(self, offsets: Value) -> None:
        emit, totals = self.emit, list(itertools.chain(*self.sums))
        for total, lanes in zip(totals, itertools.cycle(self.form.vectors)):
            emit.ir.store(emit.zero(lanes), total)
        with emit.ir.if_then(self._is(ADD)):
            lines = self.shuffler.load(self.memory.blocks(offsets, C_BASE, ZEROS))
            for total, vector in zip(totals, itertools.chain(*lines), strict=True):
                emit.ir.store(vector, total)

    def _entry(self, entry: Value) -> tuple[Value, Value]:
        """The addresses of its slot and of its block of the stream."""
        emit, memory = self.emit, self.memory
        line = emit.read_unsigned(emit.pointer(self.given.lines), entry, 2)
        origin = self.line_rows if self.form.of_columns else emit.pointer(emit.read(self.line_rows, line))
        offset = emit.mul(memory.offset(emit.pointer(self.given.offsets), entry), memory.element_bytes)
        return emit.reals_on(self.panel, emit.mul(line, self.form.width)), emit.bytes_on(origin, offset)

    def _add(self, count: Value, depth: int) -> None:
        emit = self.emit
        first = emit.ir.load(self.used)
        end = emit.add(first, count)
        for number, (across, down) in enumerate(self.form.passes(self.outer)):
            with emit.loop(end, first) as entry:
                slot, values = self._entry(entry)
                if self.form.has_large_blocks and depth * self.outer > _UNROLLED:
                    with emit.loop(depth) as k:
                        if number == 0:
                            self._draw_in_line(entry, k)
                        self._step(slot, values, depth, k, across, down)
                else:
                    if number == 0:
                        self._draw_in(entry, depth)
                    for k in range(depth):
                        self._step(slot, values, depth, k, across, down)
        emit.ir.store(end, self.used)

    def _draw_in_line(self, entry: Value, k: Value) -> None:
        """A large block of the stream is drawn in a line at a time, as more prefetches at once would stall."""
        emit, size = self.emit, self.outer * self.memory.element_bytes
        for distance, level in ((_LARGE_AHEAD, 2), (1, 1)):
            line = emit.bytes_on(self._entry(emit.add(entry, distance))[1], emit.mul(k, size))
            for offset in range(0, size, CACHE_LINE):
                emit.prefetch(line, offset, level)

    def _draw_in(self, entry: Value, depth: int) -> None:
        """The stream, and the next panel's rows."""
        emit = self.emit
        for distance, level in ((LOOKAHEAD, 2), (_SOON, 1)):
            self.memory.prefetch(self._entry(emit.add(entry, distance))[1], depth * self.outer, level)
        if self.form.has_own_rows:
            ahead = emit.ir.load(self.ahead)
            self.memory.prefetch(
                emit.pointer(ahead), min(self.form.size * depth, 2 * CACHE_LINE // self.memory.element_bytes), level=2
            )
            emit.ir.store(emit.add(ahead, self.stride), self.ahead)

    def _step(self, slot: Value, values: Value, depth: int, k: Value, across: range, down: range) -> None:
        """The loads of whichever side is shorter come first, so that the other needs one register at a time."""
        emit, form, lanes = self.emit, self.form, self.form.vectors

        @functools.cache
        def vector(n: int, part: int) -> Value:
            return (
                emit.times_i(vector(n, 0))
                if part
                else emit.load(slot, emit.add(emit.mul(k, form.width), n * lanes[0]), lanes[n])
            )

        @functools.cache
        def factor(line: int, part: int) -> Value:
            value = emit.add(line * depth, k) if form.of_columns else emit.add(emit.mul(k, self.outer), line)
            spread = emit.broadcast(values, emit.add(emit.mul(value, form.parts), part), lanes[0])
            return emit.opaque(spread) if lanes[-1] < lanes[0] else spread

        pairs = sorted(itertools.product(across, down), key=lambda pair: pair[len(across) <= len(down)])
        for part, (n, line) in itertools.product(range(form.parts), pairs):
            emit.accumulate(self.sums[line][n], vector(n, part), emit.resized(factor(line, part), lanes[n]))

    def _draw_in_c(self, stack: Value, offsets: Value) -> None:
        """Where a cache line holds several blocks of a row, the members take turns, and each draws in a stretch."""
        emit, memory, form = self.emit, self.memory, self.form
        soon, values = emit.bytes_on(offsets, STACKS_AHEAD * self.record_bytes), form.size * self.outer
        if form.of_columns or form.size > 1:
            for block in memory.blocks(soon, C_BASE, SINK):
                memory.prefetch(block, values, level=2)
        else:
            member, stretch = emit.ir.urem(stack, emit.integer(form.members)), form.members * values
            row = memory.pointer(emit.add(emit.mul(member, BASES), FIRST_BASE + C_BASE))
            ahead = emit.add(memory.offset(soon, member), 2 * stretch)
            memory.prefetch(emit.bytes_on(row, emit.mul(ahead, memory.element_bytes)), stretch, level=2)

    def _finish(self, stack: Value, offsets: Value) -> None:
        build, blocks = self.emit.ir, self.memory.blocks(offsets, C_BASE, SINK)
        pieces = self.shuffler.blocks([[build.load(total) for total in line] for line in self.sums])

        def store() -> None:
            self._draw_in_c(stack, offsets)
            for block, own in zip(blocks, pieces, strict=True):
                for first, vector in own.items():
                    self.emit.store(block, first, vector)

        def stream() -> None:
            for block, own in zip(blocks, pieces, strict=True):  # the sink too would go to main memory
                with build.if_then(build.icmp_unsigned("!=", block, self.memory.pointer(SINK))):
                    for first, vector in own.items():
                        self.emit.stream(block, first, vector)

        if not self.form.can_stream(self.outer):
            store()
            return
        with build.if_else(self._is(STREAM)) as (if_streamed, if_not):
            with if_streamed:
                stream()
            with if_not:
                store()


def emit_kernel(builder: Any, form: Form, outer: int, depths: tuple[int, ...], arguments: list[Value]) -> Value:
    return _Stacks(builder, form, outer, depths, StackArguments(*arguments[: len(StackArguments._fields)])).write()


@functools.cache
def kernel(form: Form, outer: int, depths: tuple[int, ...]) -> Any:
    return raw.generated(lambda builder, given: emit_kernel(builder, form, outer, depths, given), (form, outer, depths))
