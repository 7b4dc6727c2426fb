"""Compiled loops that list and run the panel kernels' work. A *task* is one group's work on a range of labels."""

from typing import NamedTuple

import numpy as np

from multiply.codegen import raw
from multiply.codegen.emit import CACHE_LINE
from multiply.products.planned.kernels import panel_form
from multiply.products.planned.kernels.list_loop import Compressed
from multiply.products.planned.kernels.run_loop import Values, blocks_within, first_at_least
from shared.base import labelset
from shared.base.arrays import Array
from shared.base.jit import inner, jit

_EARLY = 1.05  # as the members' rows differ in length, and their turns do too


class Factors(NamedTuple):
    """The panels' factor and C have a line for each member. The stream has one for each label of C."""

    panel: Compressed
    stream: Compressed
    c: Compressed
    depths: Array  # by label of the two factors
    outers: Array  # by label of C
    depth_start: Array  # the first label of each depth
    outer_start: Array


class Groups(NamedTuple):
    """The groups, by task."""

    members: Array  # their lines; -1 where a group is short
    orbitals: Array  # where each member starts in its line's blocks
    first_label: Array
    end_label: Array
    is_first: Array  # of its group's tasks, and so must write every stack


class TaskLists(NamedTuple):
    """`panel_form` describes the slots, stacks and entries."""

    slot_start: Array  # by task and then by depth
    slot_labels: Array
    slot_offsets: Array
    stack_start: Array  # by task and then by outer size
    stacks: Array
    entry_start: Array  # by task
    entry_lines: Array
    entry_offsets: Array


class ListingScratch(NamedTuple):
    """Room to list one task in."""

    bits: Array
    words: Array
    slot_of: Array  # by label
    line_of: Array  # by label: its slot's first line in the panel; -1 between tasks
    stack_of: Array
    stack_labels: Array


class Code(NamedTuple):
    packers: Array  # by depth
    kernels: Array  # by outer size
    a_starts: Array  # by member's line: the value that its offsets count from
    c_starts: Array
    streams: bool  # C will not stay in cache, and its blocks are made of whole cache lines
    has_own_rows: bool
    absent: int  # the offset of a block that a member lacks


@inner
def _merge(lines: Compressed, members: Array, first: int, end: int, scratch: ListingScratch, labels: Array) -> int:
    """List the labels in a range that any member has. Returns how many there are."""
    used, last = 0, -1
    for member in members:
        for n in range(lines.start[member], lines.start[member + 1] if member != last else 0):  # nothing for -1
            if first <= lines.labels[n] < end:
                used = labelset.add(scratch.bits, scratch.words, used, lines.labels[n])
        last = member
    return labelset.drain(scratch.bits, scratch.words, used, labels)


@inner
def _note_offsets(
    lines: Compressed, groups: Groups, task: int, labels: Array, widths: Array, number: Array, offsets: Array
) -> None:
    """Notes the offsets of each member's blocks at these labels."""
    if len(labels) == 0:
        return
    for n, label in enumerate(labels):
        number[label] = n
        for column in range(offsets.shape[1]):
            offsets[n, column] = -1  # which wraps to the largest value
    for column, member in enumerate(groups.members[task]):
        for n in range(lines.start[member], lines.start[member + 1]):
            label = lines.labels[n]
            if labels[0] <= label <= labels[-1]:
                offsets[number[label], column] = lines.offsets[n] + groups.orbitals[task, column] * widths[label]


@inner
def _list_slots(factors: Factors, groups: Groups, task: int, scratch: ListingScratch, tasks: TaskLists) -> None:
    depths = len(factors.depth_start) - 1
    first, members = tasks.slot_start[task * depths], groups.members[task]
    labels = tasks.slot_labels[first:]
    labels = labels[: _merge(factors.panel, members, groups.first_label[task], groups.end_label[task], scratch, labels)]
    _note_offsets(factors.panel, groups, task, labels, factors.depths, scratch.slot_of, tasks.slot_offsets[first:])
    for depth in range(1, depths + 1):
        tasks.slot_start[task * depths + depth] = first + first_at_least(
            labels, 0, len(labels), factors.depth_start[depth]
        )


@inner
def _list_entries(
    factors: Factors, blocks: tuple[int, int], line_of: Array, tasks: TaskLists, stack: Array, count: int
) -> int:
    """Add those of one stack from a range of the stream's blocks, and count them by depth. Returns their new number."""
    stream, lines, offsets = factors.stream, tasks.entry_lines, tasks.entry_offsets
    first, end = blocks
    for depth in range(len(factors.depth_start) - 1):
        stop, before = first_at_least(stream.labels, first, end, factors.depth_start[depth + 1]), count
        for n in range(np.uint64(first), np.uint64(stop)):
            line = line_of[stream.labels[n]]
            lines[np.uint64(count)], offsets[np.uint64(count)] = line, stream.offsets[n]
            count += line >= 0
        stack[depth], first = count - before, stop
    return count


@inner
def _list_stacks(
    factors: Factors, groups: Groups, task: int, scratch: ListingScratch, tasks: TaskLists, entries: int
) -> int:
    """Add those of one task, with their entries. Returns the new number of entries."""
    depths, outers = len(factors.depth_start) - 1, len(factors.outer_start) - 1
    first, records, stream = tasks.stack_start[task * outers], tasks.stacks, factors.stream
    count = _merge(factors.c, groups.members[task], 0, len(factors.outers), scratch, scratch.stack_labels)
    labels = scratch.stack_labels[:count]
    _note_offsets(factors.c, groups, task, labels, factors.outers, scratch.stack_of, records[first:, depths:])

    kept, n = first, 0
    for outer in range(1, outers + 1):
        while n < count and labels[n] < factors.outer_start[outer]:
            before = entries
            blocks = blocks_within(
                stream.start, stream.labels, labels[n], groups.first_label[task], groups.end_label[task]
            )
            entries = _list_entries(factors, blocks, scratch.line_of, tasks, records[kept], entries)
            if kept < first + n:  # close up behind the stacks that were left out
                for column in range(depths, records.shape[1]):
                    records[kept, column] = records[first + n, column]
            if groups.is_first[task] or entries > before:
                kept += 1
            n += 1
        tasks.stack_start[task * outers + outer] = kept
    return entries


@jit
def list_tasks(factors: Factors, groups: Groups, scratch: ListingScratch, tasks: TaskLists) -> None:
    """Fill `tasks`, which has room for the most that there could be."""
    depths = len(factors.depth_start) - 1
    for task in range(len(groups.members)):
        _list_slots(factors, groups, task, scratch, tasks)
        slot_labels = tasks.slot_labels[tasks.slot_start[task * depths] : tasks.slot_start[(task + 1) * depths]]
        line = 0
        for label in slot_labels:
            scratch.line_of[label] = line
            line += factors.depths[label]
        tasks.entry_start[task + 1] = _list_stacks(factors, groups, task, scratch, tasks, tasks.entry_start[task])
        for label in slot_labels:
            scratch.line_of[label] = -1


@inner
def _set_bases(frame: Array, base: int, members: Array, values: Array, starts: Array) -> None:
    for n in range(len(members) if len(starts) else 0):
        frame[panel_form.FIRST_BASE + panel_form.BASES * n + base] = raw.address(values, starts[members[n]])


@inner
def _aim_at_rows(frame: Array, offsets: Array, absent: int, itemsize: int, entries: int) -> None:
    """Let so many entries draw in the parts of the members' rows that the next panel has, at these offsets."""
    size = 0
    for member in range(offsets.shape[1]):
        first, last = 0, len(offsets) - 1
        while first < last and offsets[first, member] == absent:
            first += 1
        while first < last and offsets[last, member] == absent:
            last -= 1
        if first < last:
            base = panel_form.FIRST_BASE + panel_form.BASES * member + panel_form.NEXT_PANEL_BASE
            frame[base] += itemsize * offsets[first, member]
            size += itemsize * (np.int64(offsets[last, member]) - offsets[first, member])
    frame[panel_form.STRIDE] = int(_EARLY * size / (entries + 1)) + 1


@inner
def _pack(tasks: TaskLists, packers: Array, task: int, frame: Array) -> int:
    """Returns the number of lines."""
    lines, members = 0, tasks.slot_offsets.shape[1]
    for depth, packer in enumerate(packers):
        first, end = tasks.slot_start[task * len(packers) + depth], tasks.slot_start[task * len(packers) + depth + 1]
        labels, offsets = raw.address(tasks.slot_labels, first), raw.address(tasks.slot_offsets, first * members)
        lines = raw.call(packer, (raw.address(frame, 0), labels, offsets, end - first, lines, 0, 0, 0, 0, 0))
    return lines


@jit
def run_tasks(groups: Groups, tasks: TaskLists, code: Code, frame: Array, panel: Array, values: Values) -> None:
    """C has already been multiplied by beta, unless that is zero."""
    depths, outers, members = len(code.packers), len(code.kernels), tasks.slot_offsets.shape[1]
    alpha, beta, count, entry = values.factors[0], values.factors[1], len(groups.members), 0
    is_streamed = code.streams and raw.address(values.c, 0) % CACHE_LINE == 0
    overwriting = panel_form.STREAM if is_streamed else panel_form.WRITE
    for task in range(count):
        mode = overwriting if beta == 0 and groups.is_first[task] else panel_form.ADD
        _set_bases(frame, panel_form.PANEL_BASE, groups.members[task], values.a, code.a_starts)
        _set_bases(frame, panel_form.NEXT_PANEL_BASE, groups.members[min(task + 1, count - 1)], values.a, code.a_starts)
        _set_bases(frame, panel_form.C_BASE, groups.members[task], values.c, code.c_starts)
        packed = raw.at(raw.address(panel, 0), _pack(tasks, code.packers, task, frame) * panel.shape[1], panel)
        for n in range(len(packed) if alpha != 1 else 0):
            packed[n] *= alpha

        slot, stack_start = (
            tasks.slot_start[(task + 1) * depths],
            tasks.stack_start[task * outers : (task + 1) * outers + 1],
        )
        end = tasks.slot_start[min(task + 2, count) * depths]
        pace = (end - slot) // max(stack_start[-1] - stack_start[0], 1) + 1
        if code.has_own_rows:
            entries = tasks.entry_start[task + 1] - tasks.entry_start[task]
            _aim_at_rows(frame, tasks.slot_offsets[slot:end], code.absent, values.a.itemsize, entries)
        for outer, kernel in enumerate(code.kernels):
            stack, stacks = stack_start[outer], stack_start[outer + 1] - stack_start[outer]
            entry += raw.call(
                kernel,
                (
                    raw.address(frame, 0), raw.address(tasks.stacks, stack * tasks.stacks.shape[1]), stacks,
                    raw.address(tasks.entry_lines, entry), raw.address(tasks.entry_offsets, entry),
                    mode, raw.address(tasks.slot_labels, slot), raw.address(tasks.slot_offsets, slot * members),
                    end - slot, pace,
                ),
            )  # fmt: skip
            slot = min(slot + stacks * pace, end)
    raw.finish_copies()
