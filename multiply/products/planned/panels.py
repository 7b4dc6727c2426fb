"""The path through a rank's triplets that takes a group of neighbouring rows, or columns, at a time.

The groups depend on the ranks, but they only add zeros to each sum, so the bits do not.
"""

import itertools
import math
from typing import Any, NamedTuple, cast

import numpy as np

from multiply.codegen import raw, target
from multiply.products.planned import choice
from multiply.products.planned.kernels import indexing, list_loop, packing, panel_form, panel_loop
from multiply.products.planned.kernels import panel as panel_code
from multiply.products.planned.kernels.list_loop import Compressed
from multiply.products.planned.kernels.panel_form import Form
from multiply.products.planned.kernels.panel_loop import Code, Factors, Groups, ListingScratch, TaskLists
from multiply.products.planned.kernels.run_loop import Values
from multiply.products.planned.paths import by_stage, cuts, label_limits, no_values, total_bytes
from multiply.products.planned.staging import Stage
from multiply.products.planned.triplets import RowAddresses, Triplets, class_starts
from multiply.runtime.buffers import allocate
from multiply.storage.pattern import Pattern
from shared.base import labelset, memory
from shared.base.arrays import Array, ranges, starts
from shared.space.groups import compact_order
from shared.space.neighbours import row_sums

ALWAYS_KEPT = 1 << 24  # bytes of lists
MOST_LINES = np.iinfo(np.uint16).max
_FIRST_CACHE = target.cache_bytes(1)
_NARROW_VECTORS = 3  # with those, the second cache keeps up with a section that is so much larger
_PANEL_OVER_MEMBER = 1.5  # a group's slots over one member's blocks, roughly
_SHORTEST_SECTION = 30  # entries of a stack; fewer do not pay for reading and writing it once more


class _Chunk(NamedTuple):
    groups: Groups
    most: tuple[int, ...]  # slots, stacks and entries, if the members share nothing
    tasks: TaskLists | None = None


class _Scratch(NamedTuple):
    """One for each thread."""

    frame: Array
    panel: Array
    line_rows: Array
    spare: Array  # a block of zeros for the members that lack one, and one for them to store to
    lister: "_Lister | None"  # if some lists are not kept


def fits(triplets: Triplets, form: Form) -> bool:
    """Whether the narrow integers of the kernels' index are enough."""
    a, c, rows = triplets.a, triplets.c, triplets.rows
    spans = [rows.heights * np.diff(starts(rows.widths())[rows.start])]
    if form.of_columns:
        spans += [np.array([a.value_count, c.value_count])]
        blocks = np.bincount(triplets.c_labels[: triplets.link_start[-1]])[: len(c.halo)]
    else:
        spans += [np.diff(a.table.offset), np.diff(c.table.offset)]
        blocks = np.diff(a.start)
    most_lines = min(form.members * blocks.max(initial=0), len(a.halo)) * a.columns.classes[-1]
    return bool(np.concatenate(spans).max(initial=0) < np.iinfo(form.offsets).max and most_lines < MOST_LINES)


def _rows(pattern: Pattern, form: Form) -> Compressed:
    if form.of_columns:
        return Compressed(pattern.start, pattern.labels, pattern.block_offsets()[:-1])
    indexing.offsets_in_rows(pattern.table, offsets := np.empty(len(pattern), form.offsets))
    return Compressed(pattern.start, pattern.labels, offsets)


def _factors(triplets: Triplets, offsets: Array, form: Form) -> Factors:
    a, c = triplets.a, triplets.c
    if form.of_columns:
        three = (
            triplets.b_columns(offsets),
            _rows(a, form),
            list_loop.transposed(_rows(c, form), c.start[:-1], len(c.halo)),
        )
        outers, classes = c.table.heights, c.rows.classes
    else:
        three = _rows(a, form), triplets.b_columns(offsets), _rows(c, form)
        outers, classes = c.table.widths, c.columns.classes
    panel, stream, result = (part._replace(offsets=part.offsets.astype(form.offsets, copy=False)) for part in three)
    depth_start = class_starts(a.table.widths, a.columns.classes)
    return Factors(panel, stream, result, a.table.widths, outers, depth_start, class_starts(outers, classes))


def _members(c: Pattern, form: Form) -> tuple[Array, Array]:
    """The lines of each compact group's members, and their first orbitals."""
    points, sizes = c.positions()[form.of_columns], c.table.widths if form.of_columns else c.table.heights
    own = np.repeat(np.arange(len(sizes)), sizes // form.size)
    orbitals = ranges(np.zeros_like(sizes), sizes // form.size) * form.size
    order = compact_order(points[own], form.members) if len(own) > form.members else np.arange(len(own))
    groups = np.append(order, np.full(-len(order) % form.members, -1)).reshape(-1, form.members)
    return np.append(own, -1)[groups], np.append(orbitals, 0)[groups]


def _over_members(function: np.ufunc, by_line: Array, members: Array, nothing: int = 0) -> Array:
    return function.reduce(np.append(by_line, nothing)[members], axis=1)


def _staged(panel: Compressed, members: Array, orbitals: Array, is_remote: Array, stages: list[Stage]) -> list[Groups]:
    """The tasks of the interior, and those of each stage."""
    waits, first, last = label_limits(panel.start, panel.labels, is_remote)
    first = _over_members(np.minimum, first, members, len(is_remote))
    waits, last = (_over_members(np.maximum, limit, members) for limit in (waits, last))
    spans = [(0, len(is_remote)), *((stage.first_label, stage.end_label) for stage in stages)]
    return [
        Groups(members[own], orbitals[own], np.full(len(own), low), np.full(len(own), high), first[own] >= low)
        for own, (low, high) in zip(by_stage(waits > 0, first, last, stages), spans, strict=True)
    ]


def _some(groups: Groups, part: slice) -> Groups:
    return Groups(*(array[part] for array in groups))


def _section_count(triplets: Triplets, heights: Array, form: Form) -> int:
    """Every stack reads all over its panel, so one with long lists is cut into sections that fit the first cache."""
    room = _FIRST_CACHE * (1 if form.target == target.AVX512 else _NARROW_VECTORS)
    lines = _PANEL_OVER_MEMBER * heights.sum() / max(np.count_nonzero(heights), 1)
    panel_bytes = lines * form.width * form.real_bytes
    entries = triplets.of_row.sum() / max(len(triplets.c), 1)
    return max(min(math.ceil(panel_bytes / room), int(entries / _SHORTEST_SECTION)), 1)


def _in_sections(panel: Compressed, groups: Groups, sections: int) -> Groups:
    """Cut each task's labels into ranges with equal shares of its first member's blocks. The sums keep their order."""
    if sections == 1:
        return groups
    start, end = (panel.start[groups.members[:, :1] + n] for n in (0, 1))
    inner = panel.labels.take(start + (end - start) * np.arange(1, sections) // sections, mode="clip")
    low, high = groups.first_label[:, None], groups.end_label[:, None]
    edges = np.hstack([low, np.clip(inner, low, high), high])
    is_first = groups.is_first[:, None] & (np.arange(sections) == 0)
    task, section = np.nonzero(is_first | (edges[:, :-1] < edges[:, 1:]))
    limits = edges[task, section], edges[task, section + 1]
    return Groups(groups.members[task], groups.orbitals[task], *limits, is_first[task, section])


def _chunks(factors: Factors, staged: list[Groups], work: int, threads: int, sections: int) -> list[list[_Chunk]]:
    """A group's sections are in one chunk, as they add to the same blocks."""
    visits = row_sums(factors.c.start, factors.c.labels, np.diff(factors.stream.start))
    by_line = np.diff(factors.panel.start), np.diff(factors.c.start), visits

    total = sum(_over_members(np.add, visits, groups.members[groups.is_first]).sum() for groups in staged)

    def cut(groups: Groups) -> list[_Chunk]:
        most = np.column_stack([_over_members(np.add, count, groups.members) for count in by_line])
        parts = itertools.starmap(slice, cuts((most[:, -1] * (work / max(total, 1))).astype(np.int64), threads))
        most[:, 1] *= sections
        return [
            _Chunk(_in_sections(factors.panel, _some(groups, part), sections), tuple(most[part].sum(axis=0)))
            for part in parts
        ]

    return list(map(cut, staged))


class _Lister:
    """Lists one chunk's tasks after another, in the same memory."""

    def __init__(self, factors: Factors, form: Form, chunks: list[_Chunk]) -> None:
        slots, stacks, entries = np.max([(0, 0, 0), *(chunk.most for chunk in chunks)], axis=0)
        count = max((len(chunk.groups.members) for chunk in chunks), default=0)
        self._factors, self._classes = factors, (len(factors.depth_start) - 1, len(factors.outer_start) - 1)
        memory.require(6 * (slots + stacks + entries // form.members), "the product's index")
        self._room = TaskLists(  # most of it is never written
            slot_start=np.zeros(count * self._classes[0] + 1, np.int64),
            slot_labels=np.empty(slots, np.uint32),
            slot_offsets=np.empty((slots, form.members), form.offsets),
            stack_start=np.zeros(count * self._classes[1] + 1, np.int64),
            stacks=np.empty((stacks + panel_code.STACKS_AHEAD, self._classes[0] + form.members), form.offsets),
            entry_start=np.zeros(count + 1, np.int64),
            entry_lines=np.empty(entries + panel_code.LOOKAHEAD, np.uint16),
            entry_offsets=np.empty(entries + panel_code.LOOKAHEAD, form.offsets),
        )
        labels = max(len(factors.depths), len(factors.outers))
        slot_of, line_of, stack_of = np.full((3, labels), -1, np.int32)
        self._scratch = ListingScratch(*labelset.empty(labels), slot_of, line_of, stack_of, np.empty(labels, np.uint32))

    def __call__(self, groups: Groups) -> TaskLists:
        room, (depths, outers) = self._room, self._classes
        panel_loop.list_tasks(self._factors, groups, self._scratch, room)
        entry_start = room.entry_start[: len(groups.members) + 1]
        entries = entry_start[-1]
        slot_start, stack_start = (
            room.slot_start[: len(groups.members) * depths + 1],
            room.stack_start[: len(groups.members) * outers + 1],
        )
        slots, stacks, end = slot_start[-1], stack_start[-1] + panel_code.STACKS_AHEAD, entries + panel_code.LOOKAHEAD
        room.entry_lines[entries:end] = 0  # the kernels look ahead
        return TaskLists(
            slot_start, room.slot_labels[:slots], room.slot_offsets[:slots],
            stack_start, room.stacks[:stacks], entry_start, room.entry_lines[:end], room.entry_offsets[:end],
        )  # fmt: skip


class Panels:
    def __init__(
        self, triplets: Triplets, stages: list[Stage], offsets: Array, dtype: np.dtype, threads: int, form: Form
    ) -> None:
        a, c, factors = triplets.a, triplets.c, _factors(triplets, offsets, form)
        self._form, self._b_rows = form, RowAddresses(triplets, offsets, dtype.itemsize)
        staged = _staged(factors.panel, *_members(c, form), triplets.is_remote, stages)
        heights = row_sums(factors.panel.start, factors.panel.labels, factors.depths)
        sections = _section_count(triplets, heights, form)
        self.chunks = _chunks(factors, staged, int(triplets.row_work.sum()), threads, sections)

        depths, outers = tuple(a.columns.classes.tolist()), (c.rows if form.of_columns else c.columns).classes.tolist()
        is_large = c.value_count * dtype.itemsize > raw.IN_LAST_CACHE
        self._code = Code(
            packers=np.array([packing.packer(form, depth).address for depth in depths]),
            kernels=np.array([panel_code.kernel(form, outer, depths).address for outer in outers]),
            a_starts=a.table.offset[: 0 if form.of_columns else None],
            c_starts=c.table.offset[: 0 if form.of_columns else None],
            streams=is_large and sections == 1 and all(map(form.can_stream, outers)),
            has_own_rows=form.has_own_rows,
            absent=int(np.iinfo(form.offsets).max),
        )
        tallest = max(_over_members(np.add, heights, groups.members).max(initial=1) for groups in staged)
        self._lines, self._largest_block = min(tallest, MOST_LINES), form.size * max(*depths, *outers)

        values = a.value_count + triplets.rows.b.value_count + c.value_count
        self._dtype, self._unkept = dtype, cast(Factors | None, factors)
        scratch = self.scratch()
        assert scratch.lister
        self.multiply(_Chunk(_some(staged[0], slice(0)), ()), 0, 0, no_values(dtype), scratch)  # compile now
        if self._keep_lists(scratch.lister, choice.KEPT_SHARE * values * dtype.itemsize + ALWAYS_KEPT):
            self._unkept = None

    def scratch(self) -> _Scratch:
        form, dtype = self._form, self._dtype
        frame, line_rows = (
            np.zeros(panel_form.FIRST_BASE + panel_form.BASES * form.members, np.int64),
            np.zeros(self._lines, np.int64),
        )
        panel = allocate(self._lines * form.width // form.parts, dtype).reshape(self._lines, -1)
        spare = allocate(2 * self._largest_block, dtype).reshape(2, -1)
        entries = [panel_form.PANEL, panel_form.ZEROS, panel_form.SINK, panel_form.B_ROWS, panel_form.LINE_ROWS]
        frame[entries] = [array.ctypes.data for array in (panel, *spare, self._b_rows.table, line_rows)]
        lister = _Lister(self._unkept, form, list(itertools.chain(*self.chunks))) if self._unkept else None
        return _Scratch(frame, panel, line_rows, spare, lister)

    def _keep_lists(self, lister: _Lister, budget: float) -> bool:
        """Returns whether all of them are within the budget."""
        for chunks in self.chunks:
            for n, chunk in enumerate(chunks):
                listed = lister(chunk.groups)
                if (budget := budget - total_bytes(listed)) < 0:
                    return False
                chunks[n] = chunk._replace(tasks=TaskLists(*(array.copy() for array in listed)))
        return True

    @property
    def index_bytes(self) -> int:
        kept = (array for chunk in itertools.chain(*self.chunks) for array in (*chunk.groups, *(chunk.tasks or ())))
        size = total_bytes(kept) + self._b_rows.nbytes
        if factors := self._unkept:  # apart from what the patterns hold
            size += total_bytes([factors.panel.offsets, *factors.stream[1:], factors.c.offsets])
        return size

    def begin(self, values: Values, b: Array, fetched: Array) -> None:
        self._b_rows.point_at(b, fetched)
        if (beta := values.factors[1]) not in (0, 1):
            values.c[:] *= beta

    def multiply(self, chunk: _Chunk, first_label: int, end_label: int, values: Values, scratch: Any) -> None:
        if self._form.of_columns:
            scratch.frame[panel_form.LINE_ROWS] = values.a.ctypes.data
            scratch.frame[panel_form.FIRST_BASE + panel_form.C_BASE] = values.c.ctypes.data
        listed = chunk.tasks or scratch.lister(chunk.groups)
        panel_loop.run_tasks(chunk.groups, listed, self._code, scratch.frame, scratch.panel, values)
