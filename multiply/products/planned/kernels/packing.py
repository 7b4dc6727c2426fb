"""Between blocks in memory and the lines of a panel, as generated LLVM code. `panel_form` has the terms."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from multiply.codegen import raw
from multiply.codegen.emit import CACHE_LINE, Emitter, Value, whole_register
from multiply.products.planned.kernels.panel_form import (
    B_ROWS,
    BASES,
    FIRST_BASE,
    LINE_ROWS,
    PANEL,
    PANEL_BASE,
    ZEROS,
    Form,
)


class PackArguments(NamedTuple):
    """All 64-bit integers; those marked * are addresses."""

    frame: Value  # *
    labels: Value  # * by slot
    offsets: Value  # * by slot and member
    slots: Value
    line: Value  # the first that is free; the kernel returns the new value


class Memory:
    """Finding and prefetching blocks."""

    def __init__(self, builder: Any, form: Form, frame: Value) -> None:
        self.emit, self.form = Emitter(builder, form.real_bytes), form
        self.frame, self.offset_bytes = self.emit.pointer(frame), form.offsets.itemsize
        self.element_bytes = form.real_bytes * form.parts

    def pointer(self, entry: Value) -> Value:
        return self.emit.pointer(self.emit.read(self.frame, entry))

    def offset(self, offsets: Value, index: Value) -> Value:
        return self.emit.read_unsigned(offsets, index, self.offset_bytes)

    def b_row(self, labels: Value, slot: Value) -> Value:
        return self.emit.read(self.pointer(B_ROWS), self.emit.read_unsigned(labels, slot, 4))

    def blocks(self, offsets: Value, base: int, absent: int, row: Value = 0) -> list[Value]:
        """The address of each member's. `absent` is where to go for those that it lacks."""
        emit, found = self.emit, []
        for member in range(self.form.members):
            offset = self.offset(offsets, member)
            origin = self.pointer(FIRST_BASE + BASES * member * (not self.form.of_columns) + base)
            block = emit.bytes_on(origin, emit.add(row, emit.mul(offset, self.element_bytes)))
            is_absent = emit.ir.icmp_signed("==", offset, emit.integer(int(np.iinfo(self.form.offsets).max)))
            found.append(emit.choose(is_absent, self.pointer(absent), block))
        return found

    def slot_blocks(self, labels: Value, offsets: Value, slot: Value, base: int) -> list[Value]:
        own = self.emit.bytes_on(offsets, self.emit.mul(slot, self.offset_bytes * self.form.members))
        return self.blocks(own, base, ZEROS, self.b_row(labels, slot) if self.form.of_columns else 0)

    def prefetch(self, block: Value, values: int, level: int) -> None:
        """Prefetches into the first cache are too few at a time to hide the wait for main memory."""
        size = values * self.element_bytes
        straddles = size > CACHE_LINE and size % CACHE_LINE
        for offset in sorted({*range(0, size, CACHE_LINE), *([size - 1] if straddles else [])}):
            self.emit.prefetch(block, offset, level)


class Shuffler:
    """Moves values between a group's blocks, which are `other` orbitals wide, and `other` lines of vectors."""

    def __init__(self, emit: Emitter, form: Form, other: int) -> None:
        self.emit, self.form, self.other = emit, form, other
        self.reals, self.lanes = form.size * other * form.parts, form.vectors[0]
        self._pieces = range(0, self.reals, self.lanes)
        self._pairs = {}  # (member, real within its block) for each (line, lane)
        for member, own, line, part in itertools.product(*map(range, (form.members, form.size, other, form.parts))):
            value = line * form.size + own if form.of_columns else own * other + line
            self._pairs[line, (member * form.size + own) * form.parts + part] = member, value * form.parts + part

    def load(self, blocks: list[Value]) -> list[list[Value]]:
        """The last piece of a block is read whole: value buffers are padded."""
        emit, lanes = self.emit, min(self.lanes, whole_register(self.reals))
        pieces, zero = (
            [[emit.load(block, first, lanes) for first in self._pieces] for block in blocks],
            emit.zero(lanes),
        )

        def source(line: int, lane: int) -> tuple[Value, int]:
            member, real = self._pairs.get((line, lane), (-1, 0))
            return (zero, 0) if member < 0 else (pieces[member][real // lanes], real % lanes)

        wanted = [
            [source(line, number * self.lanes + lane) for lane in range(count)]
            for line in range(self.other)
            for number, count in enumerate(self.form.vectors)
        ]
        vectors, across = emit.rearranged(wanted, self.lanes), len(self.form.vectors)
        return [vectors[first : first + across] for first in range(0, len(vectors), across)]

    def blocks(self, lines: list[list[Value]]) -> list[dict[int, Value]]:
        """Returns the pieces of each member's block, by their first reals. A short last one overlaps the one before."""
        sources = {
            pair: (lines[line][lane // self.lanes], lane % self.lanes) for (line, lane), pair in self._pairs.items()
        }
        ends = [min(piece + self.lanes, self.reals) for piece in self._pieces]
        spans = [
            range(max(end - whole_register(end - piece), 0), end) for piece, end in zip(self._pieces, ends, strict=True)
        ]
        members = range(self.form.members)
        wanted = [[sources[member, real] for real in span] for member in members for span in spans]
        vectors = iter(self.emit.rearranged(wanted, self.lanes))
        return [{span.start: next(vectors) for span in spans} for _ in members]


def emit_packer(builder: Any, form: Form, depth: int, arguments: list[Value]) -> Value:
    """Add slots of one depth to the panel, and note each one's row of B."""
    given = PackArguments(*arguments[: len(PackArguments._fields)])
    memory = Memory(builder, form, given.frame)
    emit, panel, line_rows = memory.emit, memory.pointer(PANEL), memory.pointer(LINE_ROWS)
    labels, offsets = emit.pointer(given.labels), emit.pointer(given.offsets)
    with emit.loop(given.slots) as slot:
        first = emit.add(given.line, emit.mul(slot, depth))
        if not form.of_columns:
            emit.write(line_rows, first, memory.b_row(labels, slot))
        lines = Shuffler(emit, form, depth).load(memory.slot_blocks(labels, offsets, slot, PANEL_BASE))
        for k, line in enumerate(lines):
            for n, vector in enumerate(line):
                emit.store(panel, emit.add(emit.mul(first, form.width), k * form.width + n * form.vectors[0]), vector)
    return emit.add(given.line, emit.mul(given.slots, depth))


@functools.cache
def packer(form: Form, depth: int) -> Any:
    return raw.generated(lambda builder, given: emit_packer(builder, form, depth, given), ("pack", form, depth))
