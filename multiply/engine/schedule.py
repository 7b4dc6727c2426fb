"""One rank's arithmetic for a product: the transcription tables, the kernels, and the order of rows."""

import itertools
from collections.abc import Callable

import numpy as np

from multiply.engine import staging
from multiply.engine.halo import HaloRows
from multiply.kernels import indexing, runs
from multiply.kernels.buffers import allocate
from multiply.kernels.rows import (
    LINK_COLUMNS,
    LINK_LABELS,
    LINK_LENGTH,
    LINK_VALUES,
    Kernels,
    Scratch,
    Values,
    Work,
    multiply_rows,
)
from multiply.ranks.threads import share_out
from multiply.storage.pattern import Pattern
from shared.base import labelset, memory
from shared.base.arrays import Array, distinct, ranges, starts
from shared.space import sites
from shared.space.neighbours import Neighbours, row_sums

_FLOPS_PER_CHUNK = 4e7  # a millisecond or two, between which MPI gets a turn and threads even out
_KEYS_AT_A_TIME = 4_000_000


def _transcription(rows: HaloRows, z_halo: Array) -> tuple[Array, Array]:
    start = starts(np.diff(rows.start)[rows.of_site])
    memory.require(4 * start[-1], "the product's index")
    labels = np.zeros(start[-1] + runs.LOOKAHEAD, np.uint32)
    indexing.transcribe(rows.start, rows.keys, rows.of_site, sites.translations(rows.x.halo), z_halo, labels)
    return start, labels


def full_product(rows: HaloRows) -> Pattern:
    """The pattern of every block that X·Y reaches."""
    x, lengths = rows.x, np.diff(rows.start)[rows.of_site]
    translations, halo = sites.translations(x.halo), np.empty(0, np.int64)
    memory.require(4 * lengths.sum(), "the product's index")
    for part in np.array_split(np.arange(len(lengths)), lengths.sum() // _KEYS_AT_A_TIME + 1):
        keys = rows.keys[ranges(rows.start[rows.of_site[part]], lengths[part])] + np.repeat(
            translations[part], lengths[part]
        )
        halo = distinct(np.concatenate([halo, keys]))
    walk = (x.table, *_transcription(rows, halo), *labelset.empty(len(halo)))
    start = starts(indexing.reached(*walk, x.start, np.empty(0, np.uint32)))
    memory.require(4 * start[-1], "the product's pattern")
    labels = np.empty(start[-1], np.uint32)
    indexing.reached(*walk, start, labels)
    return Pattern(x.rows, rows.y.columns, Neighbours(start, labels, halo))


def _links(rows: HaloRows, link_start: Array, z_labels: Array) -> Array:
    """By Y class and X label. The addresses of the values are filled in for each call."""
    counts = rows.counts[rows.of_site].T
    links = np.empty((*counts.shape, LINK_COLUMNS), np.int64)
    first_label = link_start[:-1] + np.cumsum(counts, axis=0) - counts
    links[..., LINK_LABELS] = z_labels.ctypes.data + z_labels.itemsize * first_label
    links[..., LINK_LENGTH] = counts
    return links


def _value_offsets(rows: HaloRows, row_offsets: Array) -> Array:
    """By Y class and X label, where the Y blocks start."""
    lengths = rows.counts[rows.of_site].T * rows.y.columns.classes[:, None] * rows.x.table.widths
    return row_offsets[rows.of_site] + np.cumsum(lengths, axis=0) - lengths


class Schedule:
    def __init__(
        self, rows: HaloRows, z: Pattern, minimal: bool, dtype: np.dtype, budget: int | None, threads: int
    ) -> None:
        x, self.dtype, self.threads = rows.x, dtype, threads
        self.stages, row_offsets, self.buffer_length = staging.plan_stages(rows, dtype.itemsize, budget)
        messages = [message for stage in self.stages for message in stage.messages]
        self.fetched_bytes = dtype.itemsize * sum(m.end_value - m.first_value for m in messages)
        self.halo_ranks, self.messages = len({m.rank for m in messages}), len(messages)

        link_start, self._z_labels = _transcription(rows, z.halo)
        triplets, self.visits, self.row_flops = indexing.count_triplets(x.table, z.table, link_start, self._z_labels)
        self.triplets, self.flops = int(triplets.sum()), int(self.row_flops.sum())

        self._value_offsets = dtype.itemsize * _value_offsets(rows, row_offsets)
        self._remote = rows.of_site >= rows.own_rows
        kernels = self._kernels(rows, minimal, triplets)
        self._work = Work(kernels, _links(rows, link_start, self._z_labels), x.table, z.table)
        longest_a_row = np.diff((z if minimal else x).table.offset).max(initial=0)
        self._scratch = [
            Scratch(np.full(len(z.halo) + 1, -1, np.int32), allocate(longest_a_row, dtype)) for _ in range(threads)
        ]
        self._interior, self._staged = self._order_of_rows(x, triplets)

    def _kernels(self, rows: HaloRows, minimal: bool, triplets: Array) -> Kernels:
        x, sieve = rows.x, self.triplets < self.visits
        x_sizes, y_sizes, y_length = x.columns.classes, rows.y.columns.classes, self.visits / max(len(x), 1)
        return Kernels(
            minimal=minimal,
            sieve=sieve,
            addresses=runs.addresses((x.rows.classes, x_sizes, y_sizes), self.dtype, minimal, sieve, y_length),
            row_class=np.searchsorted(x.rows.classes, x.table.heights),
            x_class_start=np.searchsorted(x.table.widths, np.append(x_sizes, x_sizes[-1] + 1)),
            x_sizes=x_sizes,
            y_sizes=y_sizes,
            triplets=triplets,
        )

    def _order_of_rows(self, x: Pattern, triplets: Array) -> tuple[list[Array], list[list[Array]]]:
        """Chunks of the rows that need nothing remote, and so hide the wait; then each stage's chunks."""
        waits = row_sums(x.start, x.labels, self._remote.astype(np.int64)) > 0
        boundary = np.flatnonzero(waits)
        first, last = x.labels[x.start[boundary]], x.labels[x.start[boundary + 1] - 1]
        staged = [boundary[(first < stage.end_label) & (last >= stage.first_label)] for stage in self.stages]
        return self._chunks(np.flatnonzero(~waits), triplets), [self._chunks(rows, triplets) for rows in staged]

    def _chunks(self, rows: Array, triplets: Array) -> list[Array]:
        work = starts(triplets[rows] + 1)
        count = int(self.flops * work[-1] / (self.triplets + len(triplets) + 1) / _FLOPS_PER_CHUNK) + 1
        count = -(-count // self.threads) * self.threads
        cuts = distinct(np.searchsorted(work, np.linspace(0, work[-1], count + 1)))
        return [rows[first:end] for first, end in itertools.pairwise(cuts)]

    @property
    def index_bytes(self) -> int:
        tables = [self._z_labels, self._value_offsets, self._remote, self._work.links, *self._work.kernels[2:]]
        return sum(array.nbytes for array in itertools.chain(tables, self._scratch[0], self._interior, *self._staged))

    def point_at(self, y: Array, fetched: Array) -> None:
        """Say where Y's own and fetched values lie. The caller keeps both alive while it multiplies."""
        origins = np.where(self._remote, fetched.ctypes.data, y.ctypes.data)
        self._work.links[..., LINK_VALUES] = origins + self._value_offsets

    def multiply(self, stage: int | None, values: Values, progress: Callable[[], bool]) -> None:
        """Do one stage's arithmetic, or with `None` that of the interior rows.

        `progress` is called between chunks of rows for as long as it returns true.
        """
        chunks, first, end = self._interior, 0, len(self._work.x.widths)
        if stage is not None:
            chunks, first, end = self._staged[stage], self.stages[stage].first_label, self.stages[stage].end_label

        def work(rows: Array, thread: int) -> None:
            multiply_rows(rows, first, end, self._work, values, self._scratch[thread])

        share_out(work, chunks, self.threads, progress)

    def load(self) -> None:
        """Compile the row loop now, so that the first call is as quick as the rest."""
        nothing = allocate(2, self.dtype)
        multiply_rows(np.empty(0, np.int64), 0, 0, self._work, Values(nothing, nothing, nothing), self._scratch[0])
