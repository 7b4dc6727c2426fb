"""One rank's arithmetic for a product: the transcription tables, the kernels, and the order of rows."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from multiply.engine.halo import HaloRows
from multiply.kernels import indexing, runs
from multiply.kernels.buffers import allocate
from multiply.kernels.rows import Kernels, multiply_rows
from multiply.ranks.threads import share_out
from multiply.storage.pattern import Pattern
from shared.base import labelset, memory
from shared.base.arrays import Array, distinct, ranges, starts
from shared.space import sites
from shared.space.neighbours import Neighbours, row_sums

_FLOPS_PER_CHUNK = 4e7  # a millisecond or two, between which MPI gets a turn and threads even out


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
    for part in np.array_split(np.arange(len(lengths)), lengths.sum() // 4_000_000 + 1):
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


class Schedule:
    def __init__(
        self, rows: HaloRows, z: Pattern, minimal: bool, dtype: np.dtype, budget: int | None, threads: int
    ) -> None:
        x, self.dtype, self.threads = rows.x, dtype, threads
        self._x, self._z = x.table, z.table
        self.stages, offsets, self.buffer_length = rows.stages(dtype.itemsize, budget)
        link_start, self._z_labels = _transcription(rows, z.halo)
        triplets, self.visits, self.flops = indexing.count_triplets(x.table, z.table, link_start, self._z_labels)
        self.triplets = int(triplets.sum())
        messages = [message for stage in self.stages for message in stage.messages]
        self.fetched_bytes = dtype.itemsize * sum(m.end_value - m.first_value for m in messages)
        self.halo_ranks, self.messages = len({m.rank for m in messages}), len(messages)

        # By Y class and X label: where the Y blocks start, where their Z labels start, and how many.
        y_sizes = rows.y.columns.classes
        counts = rows.counts[rows.of_site].T
        lengths = counts * y_sizes[:, None] * x.table.widths
        self._value_offsets = dtype.itemsize * (offsets[rows.of_site] + np.cumsum(lengths, axis=0) - lengths)
        self._remote = rows.of_site >= rows.own_rows
        self._links = np.empty((*counts.shape, 3), np.int64)
        self._links[..., 1] = self._z_labels.ctypes.data + 4 * (link_start[:-1] + np.cumsum(counts, axis=0) - counts)
        self._links[..., 2] = counts

        x_sizes, sieve = x.columns.classes, self.triplets < self.visits
        self._kernels = Kernels(
            minimal,
            sieve,
            runs.addresses((x.rows.classes, x_sizes, y_sizes), dtype, minimal, sieve, self.visits / max(len(x), 1)),
            np.searchsorted(x.rows.classes, x.table.heights),
            np.searchsorted(x.table.widths, np.append(x_sizes, x_sizes[-1] + 1)),
            x_sizes,
            y_sizes,
            triplets,
        )
        longest_a_row = np.diff((z if minimal else x).table.offset).max(initial=0)
        self._scratch = [
            (np.full(len(z.halo) + 1, -1, np.int32), allocate(longest_a_row, dtype)) for _ in range(threads)
        ]

        # Rows that need nothing from other ranks are multiplied while the messages are in flight.
        waits = row_sums(x.start, x.labels, self._remote.astype(np.int64)) > 0
        self._interior = self._chunks(np.flatnonzero(~waits), triplets)
        boundary = np.flatnonzero(waits)
        first, last = x.labels[x.start[boundary]], x.labels[x.start[boundary + 1] - 1]
        self._staged = [
            self._chunks(boundary[(first < stage.end_label) & (last >= stage.first_label)], triplets)
            for stage in self.stages
        ]

    def _chunks(self, rows: Array, triplets: Array) -> list[Array]:
        work = starts(triplets[rows] + 1)
        count = int(self.flops * work[-1] / (self.triplets + len(triplets) + 1) / _FLOPS_PER_CHUNK) + 1
        count = -(-count // self.threads) * self.threads
        cuts = distinct(np.searchsorted(work, np.linspace(0, work[-1], count + 1)))
        return [rows[first:end] for first, end in itertools.pairwise(cuts)]

    @property
    def index_bytes(self) -> int:
        arrays = [self._z_labels, self._value_offsets, self._remote, self._links, *self._kernels[2:], *self._scratch[0]]
        return sum(array.nbytes for array in itertools.chain(arrays, self._interior, *self._staged))

    @contextlib.contextmanager
    def bound(self, a: Array, y: Array, fetched: Array, c: Array, alpha: complex, beta: complex) -> Iterator[None]:
        """Set the values that `multiply` works on."""
        self._links[..., 0] = self._value_offsets + np.where(self._remote, fetched.ctypes.data, y.ctypes.data)
        self._values = a, c, np.array([alpha, beta], self.dtype)
        try:
            yield
        finally:
            del self._values

    def multiply(self, stage: int | None, progress: Callable[[], bool]) -> None:
        """Do one stage's arithmetic, or with `None` that of the interior rows.

        `progress` is called between chunks of rows for as long as it returns true.
        """
        chunks, first, end = self._interior, 0, len(self._x.widths)
        if stage is not None:
            chunks, first, end = self._staged[stage], self.stages[stage].first_label, self.stages[stage].end_label

        def work(rows: Array, thread: int) -> None:
            multiply_rows(
                rows, first, end, self._kernels, self._links, self._x, self._z, *self._values, *self._scratch[thread]
            )

        share_out(work, chunks, self.threads, progress)

    def load(self) -> None:
        """Compile the row loop now, so that the first call is as quick as the rest."""
        none = allocate(0, self.dtype)
        multiply_rows(
            np.empty(0, np.int64),
            0,
            0,
            self._kernels,
            self._links,
            self._x,
            self._z,
            none,
            none,
            allocate(2, self.dtype),
            *self._scratch[0],
        )
