"""Two ways through a rank's triplets, a row at a time. `panels` has the third.

`Runs` holds a block of A in registers and adds to C in memory. `Lists` holds a block of C.
"""

import itertools
from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from multiply.codegen import lists
from multiply.products.planned.kernels import indexing, list_loop, run_loop, runs
from multiply.products.planned.kernels.run_loop import LINK_COLUMNS, LINK_LABELS, LINK_LENGTH, LINK_VALUES, Values
from multiply.products.planned.staging import Stage
from multiply.products.planned.triplets import RowAddresses, Triplets, class_starts
from multiply.runtime.buffers import allocate
from shared.base import memory
from shared.base.arrays import Array, distinct, starts
from shared.space.neighbours import row_sums

# Flops: from one to several milliseconds. Between chunks MPI gets a turn and threads even out, but each costs a call.
_WORK_PER_CHUNK = 4e7, 1.6e8
_CHUNKS_PER_THREAD = 8


class Path(Protocol):
    chunks: list[list[Any]]  # first those that need nothing remote, and so hide the wait; then each stage's

    @property
    def index_bytes(self) -> int: ...

    def scratch(self) -> Any:
        """Returns scratch space for one more thread."""

    def begin(self, values: Values, b: Array, fetched: Array) -> None:
        """Say where B's own and fetched values lie. The caller keeps all alive while it multiplies."""

    def multiply(self, chunk: Any, first_label: int, end_label: int, values: Values, scratch: Any) -> None: ...


def total_bytes(arrays: Iterable[Array]) -> int:
    return sum(array.nbytes for array in arrays)


def no_values(dtype: np.dtype) -> Values:
    return Values(*[allocate(2, dtype)] * 3)


def cuts(by_item: Array, threads: int) -> list[tuple[int, int]]:
    """Ranges of items that make chunks."""
    work = starts(by_item + 1)
    each = np.clip(work[-1] / (_CHUNKS_PER_THREAD * threads), *_WORK_PER_CHUNK)
    count = -(-(int(work[-1] / each) + 1) // threads) * threads
    return list(itertools.pairwise(distinct(np.searchsorted(work, np.linspace(0, work[-1], count + 1))).tolist()))


def label_limits(start: Array, labels: Array, is_remote: Array) -> tuple[Array, Array, Array]:
    """Whether each line has a remote label; its first label, and its last."""
    padded, is_empty = np.append(labels, np.uint32(0)), start[1:] == start[:-1]
    waits = row_sums(start, labels, is_remote.astype(np.int64)) > 0
    return waits, np.where(is_empty, len(is_remote), padded[start[:-1]]), np.where(is_empty, 0, padded[start[1:] - 1])


def by_stage(waits: Array, first: Array, last: Array, stages: list[Stage]) -> list[Array]:
    """The items that need nothing remote, and then those that have work in each stage."""
    staged = [waits & (first < stage.end_label) & (last >= stage.first_label) for stage in stages]
    return [np.flatnonzero(chosen) for chosen in (~waits, *staged)]


def _chunks_of_rows(triplets: Triplets, stages: list[Stage], threads: int) -> list[list[Array]]:
    limits = label_limits(triplets.a.start, triplets.a.labels, triplets.is_remote)
    return [[rows[slice(*cut)] for cut in cuts(triplets.row_work[rows], threads)] for rows in by_stage(*limits, stages)]


def _longest_row(triplets: Triplets) -> int:
    return int(np.diff(triplets.a.table.offset).max(initial=0))


class Runs:
    """It needs B's rows whole, so it serves the maximal kernel only."""

    def __init__(self, triplets: Triplets, stages: list[Stage], offsets: Array, dtype: np.dtype, threads: int) -> None:
        a, c, rows = triplets.a, triplets.c, triplets.rows
        self.chunks = _chunks_of_rows(triplets, stages, threads)
        self._c_labels, self._b_rows = triplets.c_labels, RowAddresses(triplets, offsets, dtype.itemsize)

        classes = c.columns.classes
        counts = indexing.class_counts(rows.start, np.searchsorted(classes, rows.widths()), len(classes))[
            rows.of_site
        ].T
        before = np.cumsum(counts, axis=0) - counts
        links = np.empty((*counts.shape, LINK_COLUMNS), np.int64)  # the values' addresses change with each call
        links[..., LINK_LABELS] = self._c_labels.ctypes.data + 4 * (triplets.link_start[:-1] + before)
        links[..., LINK_LENGTH] = counts
        first_blocks, offsets = rows.start[rows.of_site], np.append(offsets, 0)
        self._within_row = dtype.itemsize * (offsets[first_blocks + before] - offsets[first_blocks])

        sieve, sizes = bool(triplets.of_row.sum() < triplets.visits), (a.rows.classes, a.columns.classes, classes)
        kernels = run_loop.Kernels(
            sieve=sieve,
            addresses=runs.addresses(sizes, dtype, sieve, triplets.visits / max(len(a), 1)),
            row_class=np.searchsorted(a.rows.classes, a.table.heights),
            depth_start=class_starts(a.table.widths, a.columns.classes),
            depths=a.columns.classes,
            triplets=triplets.of_row,
        )
        self._work = run_loop.Work(kernels, links, a.table, c.table)
        self._longest_row, self._dtype = _longest_row(triplets), dtype
        self.multiply(np.empty(0, np.int64), 0, 0, no_values(dtype), self.scratch())  # compile now

    @property
    def index_bytes(self) -> int:
        tables = self._c_labels, self._within_row, self._work.links, *self._work.kernels[1:]
        return self._b_rows.nbytes + total_bytes(itertools.chain(tables, *self.chunks))

    def scratch(self) -> run_loop.Scratch:
        place = np.full(len(self._work.c.widths) + 1, -1, np.int32)
        return run_loop.Scratch(place, allocate(self._longest_row, self._dtype))

    def begin(self, values: Values, b: Array, fetched: Array) -> None:
        self._b_rows.point_at(b, fetched)
        self._work.links[..., LINK_VALUES] = self._b_rows.table + self._within_row

    def multiply(self, chunk: Array, first_label: int, end_label: int, values: Values, scratch: Any) -> None:
        run_loop.multiply_rows(chunk, first_label, end_label, self._work, values, scratch)


class Lists:
    """It shares its kernels with the screened product."""

    def __init__(self, triplets: Triplets, stages: list[Stage], offsets: Array, dtype: np.dtype, threads: int) -> None:
        a, c = triplets.a, triplets.c
        self.chunks = _chunks_of_rows(triplets, stages, threads)
        self._b_rows = RowAddresses(triplets, offsets, dtype.itemsize)
        sides, depths = (a.rows, a.columns, c.columns), a.columns.classes
        rare = frozenset[int]().union(*(side.rare_sizes for side in sides))
        self._work = list_loop.Work(
            a=a.table,
            c=c.table,
            b_columns=triplets.b_columns(offsets),
            b_rows=self._b_rows.table,
            depth_start=class_starts(a.table.widths, depths),
            depths=depths,
            kernels=lists.addresses(*(tuple(side.classes.tolist()) for side in sides), dtype, rare, in_order=True),
            classes=np.array([a.rows.class_of_size, c.columns.class_of_size]),
        )
        self._most_pairs = int(triplets.of_row.max(initial=0)) + 1 + lists.LOOKAHEAD
        self._longest_row, self._dtype = _longest_row(triplets), dtype
        self.multiply(np.empty(0, np.int64), 0, 0, no_values(dtype), self.scratch())  # compile now

    @property
    def index_bytes(self) -> int:
        return self._b_rows.nbytes + total_bytes(itertools.chain(self._work.b_columns, *self.chunks))

    def scratch(self) -> list_loop.Scratch:
        work = self._work
        memory.require(16 * self._most_pairs, f"listing a row's {self._most_pairs:,} triplets")
        return list_loop.Scratch(
            place=np.zeros(len(work.a.widths), np.int64),
            scaled=allocate(self._longest_row, self._dtype),
            pairs=np.zeros((self._most_pairs, 2), np.int64),
            ends=np.empty(np.diff(work.c.start).max(initial=0) * len(work.depths), np.int64),
        )

    def begin(self, values: Values, b: Array, fetched: Array) -> None:
        self._b_rows.point_at(b, fetched)

    def multiply(self, chunk: Array, first_label: int, end_label: int, values: Values, scratch: Any) -> None:
        list_loop.sum_rows(chunk, first_label, end_label, self._work, values, scratch)
