"""Compiled loops that list and run the panel kernels' work. A *job* is one group's work in one stage."""

from typing import NamedTuple

import numpy as np

from multiply.kernels import raw
from multiply.planned.kernels import panels
from multiply.planned.kernels.list_loop import Lines
from multiply.planned.kernels.run_loop import Values, first_at_least
from shared.base import labelset
from shared.base.arrays import Array
from shared.base.jit import inner, jit


class Factors(NamedTuple):
    """The panels' factor and C have a line for each member. The stream has one for each label of C."""

    panel: Lines
    stream: Lines
    c: Lines
    depths: Array  # by label of the two factors
    outers: Array  # by label of C
    depth_start: Array  # the first label of each depth
    outer_start: Array


class Groups(NamedTuple):
    """By job."""

    members: Array  # their lines; -1 where a group is short
    orbitals: Array  # where each member starts in its line's blocks
    first_label: Array
    end_label: Array
    is_first: Array  # of its group's jobs, and so must write every tile


class Jobs(NamedTuple):
    """`panels` describes the slots, tiles and entries."""

    slot_start: Array  # by job and then by depth
    slot_labels: Array
    slot_offsets: Array
    tile_start: Array  # by job and then by outer size
    tiles: Array
    entry_lines: Array
    entry_offsets: Array


class Desk(NamedTuple):
    """Room to list one job in."""

    bits: Array
    words: Array
    slot_of: Array  # by label
    line_of: Array  # by label: its slot's first line in the panel; -1 between jobs
    tile_of: Array
    tile_labels: Array


class Code(NamedTuple):
    packers: Array  # by depth
    kernels: Array  # by outer size
    a_starts: Array  # by member's line: the value that its offsets count from
    c_starts: Array


@inner
def _merge(lines: Lines, members: Array, first: int, end: int, desk: Desk, labels: Array) -> int:
    """List the labels in a range that any member has. Returns how many there are."""
    used, last = 0, -1
    for member in members:
        for n in range(lines.start[member], lines.start[member + 1] if member != last else 0):  # nothing for -1
            if first <= lines.labels[n] < end:
                used = labelset.add(desk.bits, desk.words, used, lines.labels[n])
        last = member
    return labelset.drain(desk.bits, desk.words, used, labels)


@inner
def _note_offsets(
    lines: Lines, groups: Groups, job: int, labels: Array, widths: Array, number: Array, offsets: Array
) -> None:
    """Of each member's blocks at these labels."""
    if len(labels) == 0:
        return
    for n, label in enumerate(labels):
        number[label] = n
        for column in range(offsets.shape[1]):
            offsets[n, column] = -1  # which wraps to the largest value
    for column, member in enumerate(groups.members[job]):
        for n in range(lines.start[member], lines.start[member + 1]):
            label = lines.labels[n]
            if labels[0] <= label <= labels[-1]:
                offsets[number[label], column] = lines.offsets[n] + groups.orbitals[job, column] * widths[label]


@inner
def _list_slots(factors: Factors, groups: Groups, job: int, desk: Desk, jobs: Jobs) -> None:
    depths = len(factors.depth_start) - 1
    first, members = jobs.slot_start[job * depths], groups.members[job]
    labels = jobs.slot_labels[first:]
    labels = labels[: _merge(factors.panel, members, groups.first_label[job], groups.end_label[job], desk, labels)]
    _note_offsets(factors.panel, groups, job, labels, factors.depths, desk.slot_of, jobs.slot_offsets[first:])
    for depth in range(1, depths + 1):
        jobs.slot_start[job * depths + depth] = first + first_at_least(
            labels, 0, len(labels), factors.depth_start[depth]
        )


@inner
def _list_entries(factors: Factors, label: int, line_of: Array, jobs: Jobs, tile: Array, count: int) -> int:
    """Add those of one tile, and count them by depth. Returns the new number of entries."""
    stream, lines, offsets = factors.stream, jobs.entry_lines, jobs.entry_offsets
    first, end = stream.start[label], stream.start[label + 1]
    for depth in range(len(factors.depth_start) - 1):
        stop, before = first_at_least(stream.labels, first, end, factors.depth_start[depth + 1]), count
        for n in range(np.uint64(first), np.uint64(stop)):
            line = line_of[stream.labels[n]]
            lines[np.uint64(count)], offsets[np.uint64(count)] = line, stream.offsets[n]
            count += line >= 0
        tile[depth], first = count - before, stop
    return count


@jit
def list_jobs(factors: Factors, groups: Groups, desk: Desk, jobs: Jobs) -> int:
    """Fill `jobs`, which has room for the most that there could be. Returns the number of entries."""
    depths, outers, entries = len(factors.depth_start) - 1, len(factors.outer_start) - 1, 0
    for job, members in enumerate(groups.members):
        _list_slots(factors, groups, job, desk, jobs)
        slot_labels, line = jobs.slot_labels[jobs.slot_start[job * depths] : jobs.slot_start[(job + 1) * depths]], 0
        for label in slot_labels:
            desk.line_of[label] = line
            line += factors.depths[label]

        first = kept = jobs.tile_start[job * outers]
        labels = desk.tile_labels[: _merge(factors.c, members, 0, len(factors.outers), desk, desk.tile_labels)]
        _note_offsets(factors.c, groups, job, labels, factors.outers, desk.tile_of, jobs.tiles[first:, depths:])
        n = 0
        for outer in range(1, outers + 1):
            while n < len(labels) and labels[n] < factors.outer_start[outer]:
                before, entries = (
                    entries,
                    _list_entries(factors, labels[n], desk.line_of, jobs, jobs.tiles[kept], entries),
                )
                for column in range(depths, jobs.tiles.shape[1] if kept < first + n else 0):
                    jobs.tiles[kept, column] = jobs.tiles[first + n, column]
                kept += groups.is_first[job] or entries > before
                n += 1
            jobs.tile_start[job * outers + outer] = kept
        for label in slot_labels:
            desk.line_of[label] = -1
    return entries


@inner
def _set_bases(frame: Array, base: int, members: Array, values: Array, starts: Array) -> None:
    for n in range(len(members) if len(starts) else 0):
        frame[panels.FIRST_BASE + panels.BASES * n + base] = raw.address(values, starts[members[n]])


@inner
def _pack(jobs: Jobs, packers: Array, job: int, frame: Array) -> int:
    """Returns the number of lines."""
    lines, members = 0, jobs.slot_offsets.shape[1]
    for depth, packer in enumerate(packers):
        first, end = jobs.slot_start[job * len(packers) + depth], jobs.slot_start[job * len(packers) + depth + 1]
        labels, offsets = raw.address(jobs.slot_labels, first), raw.address(jobs.slot_offsets, first * members)
        lines = raw.call(packer, (raw.address(frame, 0), labels, offsets, end - first, lines, 0, 0, 0, 0, 0))
    return lines


@jit
def run_jobs(groups: Groups, jobs: Jobs, code: Code, frame: Array, panel: Array, values: Values) -> None:
    """C has already been multiplied by beta, unless that is zero."""
    depths, outers, members = len(code.packers), len(code.kernels), jobs.slot_offsets.shape[1]
    alpha, beta, count, entry = values.factors[0], values.factors[1], len(groups.members), 0
    for job in range(count):
        _set_bases(frame, panels.PANEL_BASE, groups.members[job], values.a, code.a_starts)
        _set_bases(frame, panels.NEXT_PANEL_BASE, groups.members[min(job + 1, count - 1)], values.a, code.a_starts)
        _set_bases(frame, panels.C_BASE, groups.members[job], values.c, code.c_starts)
        packed = raw.at(raw.address(panel, 0), _pack(jobs, code.packers, job, frame) * panel.shape[1], panel)
        for n in range(len(packed) if alpha != 1 else 0):
            packed[n] *= alpha

        slot, tile_start = jobs.slot_start[(job + 1) * depths], jobs.tile_start[job * outers : (job + 1) * outers + 1]
        end = jobs.slot_start[min(job + 2, count) * depths]
        pace = (end - slot) // max(tile_start[-1] - tile_start[0], 1) + 1
        for outer, kernel in enumerate(code.kernels):
            tile, tiles = tile_start[outer], tile_start[outer + 1] - tile_start[outer]
            entry += raw.call(
                kernel,
                (
                    raw.address(frame, 0), raw.address(jobs.tiles, tile * jobs.tiles.shape[1]), tiles,
                    raw.address(jobs.entry_lines, entry), raw.address(jobs.entry_offsets, entry),
                    beta != 0 or not groups.is_first[job], raw.address(jobs.slot_labels, slot),
                    raw.address(jobs.slot_offsets, slot * members), end - slot, pace,
                ),
            )  # fmt: skip
            slot = min(slot + tiles * pace, end)
