"""How a rank's blocks of A, B and C meet: the paper's transcription of labels, and the work that it leads to."""

from functools import cached_property

import numpy as np

from multiply.products.planned.choice import Counts
from multiply.products.planned.halo import HaloRows
from multiply.products.planned.kernels import indexing, list_loop, runs
from multiply.products.planned.kernels.list_loop import Compressed
from multiply.storage.pattern import Pattern
from shared.base import labelset, memory
from shared.base.arrays import Array, distinct, ranges, starts
from shared.space import sites
from shared.space.neighbours import Neighbours

_TRIPLET_WORK = 40  # the flops that take as long as finding and loading one
_KEYS_AT_A_TIME = 4_000_000


def _transcription(rows: HaloRows, c_halo: Array) -> tuple[Array, Array]:
    start = starts(np.diff(rows.start)[rows.of_site])
    memory.require(4 * start[-1], "the product's index")
    labels = np.zeros(start[-1] + runs.LOOKAHEAD, np.uint32)
    indexing.transcribe(rows.start, rows.keys, rows.of_site, sites.translations(rows.a.halo), c_halo, labels)
    return start, labels


def full_product(rows: HaloRows) -> Pattern:
    """The pattern of every block that A·B reaches."""
    a, lengths = rows.a, np.diff(rows.start)[rows.of_site]
    translations, halo = sites.translations(a.halo), np.empty(0, np.int64)
    memory.require(4 * lengths.sum(), "the product's index")
    for part in np.array_split(np.arange(len(lengths)), lengths.sum() // _KEYS_AT_A_TIME + 1):
        keys = rows.keys[ranges(rows.start[rows.of_site[part]], lengths[part])]
        halo = distinct(np.concatenate([halo, keys + np.repeat(translations[part], lengths[part])]))
    walk = (a.table, *_transcription(rows, halo), *labelset.empty(len(halo)))
    start = starts(indexing.reached(*walk, a.start, np.empty(0, np.uint32)))
    memory.require(4 * start[-1], "the product's pattern")
    labels = np.empty(start[-1], np.uint32)
    indexing.reached(*walk, start, labels)
    return Pattern(a.rows, rows.b.columns, Neighbours(start, labels, halo))


def class_starts(sizes: Array, classes: Array) -> Array:
    """Where each class starts among ascending sizes, and where the last one ends."""
    return np.searchsorted(sizes, np.append(classes, classes[-1] + 1))


class Triplets:
    """`c_labels` has, for each site of A's halo, the label in C's halo of every block in its row of B.

    The maximal kernel visits all of those for each block of A. The minimal kernel visits a column of
    B for each block of C, and wants only the blocks that are in such a column.
    """

    def __init__(self, rows: HaloRows, c: Pattern, minimal: bool) -> None:
        self.rows, self.a, self.c, self.minimal = rows, rows.a, c, minimal
        self.link_start, self.c_labels = _transcription(rows, c.halo)
        self.is_remote = rows.of_site >= rows.own_rows  # by label of A
        if minimal:
            walk = c.table, self.a.table, *self._columns[:2]
        else:
            walk = self.a.table, c.table, self.link_start, self.c_labels
        self.of_row, self.visits, self.row_flops = indexing.count_triplets(*walk)
        self.row_work = self.row_flops + _TRIPLET_WORK * self.of_row

    @cached_property
    def _columns(self) -> Compressed:
        """B's columns, by label of C. In place of offsets they have the blocks' numbers among the halo's rows."""
        memory.require(20 * self.link_start[-1], "the product's index")
        by_site = Compressed(self.link_start, self.c_labels, np.arange(len(self.rows.keys)))
        return list_loop.transposed(by_site, self.rows.start[self.rows.of_site], len(self.c.halo))

    def counts(self, in_a_row: Array, dtype: np.dtype) -> Counts:
        """Takes the blocks of A, B and C and the triplets in a mean row."""
        a, b, c, triplets = in_a_row.tolist()
        return Counts(a, b, c, triplets, (self.a.rows, self.a.columns, self.c.columns), dtype)

    def wanted(self) -> Array | None:
        """Which blocks of the halo's rows are to be fetched, if not all."""
        if not self.minimal:
            return None
        wanted = np.zeros(len(self.rows.keys), bool)
        wanted[self._columns.offsets] = True
        return wanted

    def b_columns(self, offsets: Array) -> Compressed:
        """Returns them with offsets from the start of each row. `offsets` are those of all the halo's blocks."""
        start = self.rows.start
        in_row = offsets - np.repeat(np.append(offsets, 0)[start[:-1]], np.diff(start))
        return self._columns._replace(offsets=in_row.astype(np.uint32)[self._columns.offsets])


class RowAddresses:
    """The addresses of B's rows, by label of A. They change with each call."""

    def __init__(self, triplets: Triplets, offsets: Array, itemsize: int) -> None:
        rows = triplets.rows
        self._is_remote, self._offsets = triplets.is_remote, itemsize * np.append(offsets, 0)[rows.start[rows.of_site]]
        self.table = np.zeros(len(self._offsets), np.int64)
        self.nbytes = 2 * self.table.nbytes + self._is_remote.nbytes

    def point_at(self, b: Array, fetched: Array) -> None:
        np.add(np.where(self._is_remote, fetched.ctypes.data, b.ctypes.data), self._offsets, out=self.table)
