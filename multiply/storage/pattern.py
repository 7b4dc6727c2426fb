"""Which blocks a rank's rows of a matrix have, and where their values lie."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from multiply.storage.blocking import Blocking, digest
from multiply.storage.kernels.blockwise import block_offsets, row_table
from shared.base.arrays import Array, distinct, find, ranges, starts
from shared.base.errors import InputError
from shared.blocks import Blocks
from shared.space import sites
from shared.space.neighbours import (
    Neighbours,
    each_within,
    longest_run,
    looked_up,
    require_positions,
    site_positions,
)

MOST_ROW_VALUES = 2**31 - 1  # the kernels keep offsets within a row in 32 bits


class Pattern:
    """It never changes once made. Rows follow `rows.primary`, and a row's blocks follow its sites' keys.

    Values are row-major blocks, one after another, in that order.
    """

    def __init__(self, rows: Blocking, columns: Blocking, neighbours: Neighbours) -> None:
        self.rows, self.columns, self.neighbours = rows, columns, neighbours
        self.start, self.labels, self.halo = neighbours.start, neighbours.labels, neighbours.halo
        sizes = rows.size_in_band, rows.primary, columns.size_in_band, self.halo
        self.table = row_table(self.start, self.labels, *sizes)
        if (longest := longest_run(self.table.offset)) > MOST_ROW_VALUES:
            raise InputError(f"one atom's row may hold {MOST_ROW_VALUES:,} values, not {longest:,}")
        self.value_count = int(self.table.offset[-1])

    @classmethod
    def within(cls, rows: Blocking, columns: Blocking, cutoff: float) -> "Pattern":
        """Takes the neighbours from among the known atoms."""
        found = rows.domain.known.sites_within(rows.primary_atoms, cutoff, columns.places)
        return cls(rows, columns, found.at_gamma() if rows.domain.known.gamma else found)

    @classmethod
    def from_pairs(cls, rows: Blocking, columns: Blocking, i: Array, j: Array, image: Array) -> tuple["Pattern", Array]:
        """Takes pairs in this rank's own rows. Also returns the order in which they are stored."""
        keys = sites.keys(columns.places(j), image)
        neighbours, order = Neighbours.from_pairs(len(rows.primary), rows.row_of(rows.places(i)), keys)
        return cls(rows, columns, neighbours), order

    @classmethod
    def diagonal(cls, blocking: Blocking) -> "Pattern":
        count = len(blocking.primary)
        return cls(
            blocking,
            blocking,
            Neighbours(np.arange(count + 1), np.arange(count, dtype=np.uint32), sites.keys(blocking.primary)),
        )

    @classmethod
    def empty(cls, blocking: Blocking) -> "Pattern":
        start = np.zeros(len(blocking.primary) + 1, np.int64)
        return cls(blocking, blocking, Neighbours(start, np.empty(0, np.uint32), np.empty(0, np.int64)))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def fingerprint(self) -> bytes:
        return digest(self.start, self.labels, self.halo) + self.rows.fingerprint + self.columns.fingerprint

    @property
    def index_bytes(self) -> int:
        return self.halo.nbytes + sum(array.nbytes for array in self.table)

    def matches(self, other: "Pattern") -> bool:
        return self is other or (len(self) == len(other) and self.fingerprint == other.fingerprint)

    def keys(self) -> Array:
        """Returns the key of each block's site."""
        return looked_up(self.halo, self.labels)

    def block_shapes(self) -> tuple[Array, Array]:
        return self.table.heights.repeat(self.start[1:] - self.start[:-1]), looked_up(self.table.widths, self.labels)

    def block_sizes(self) -> Array:
        return np.multiply(*self.block_shapes())

    @property
    def fill(self) -> float:
        """The values that this rank stores for each of its orbitals."""
        return self.value_count / max(int(self.table.heights.sum()), 1)

    def block_offsets(self) -> Array:
        return block_offsets(self.table, 0, 1)

    def own_labels(self) -> Array:
        """Returns the label of each row's own site; `len(halo)` if no row has it."""
        return find(self.halo, sites.keys(self.rows.primary))

    def diagonal_offsets(self) -> tuple[Array, Array]:
        """The rows that have their on-site block, and the offsets of those blocks' diagonal values."""
        blocks = np.flatnonzero(self.labels == np.repeat(self.own_labels(), np.diff(self.start)))
        rows = np.searchsorted(self.start, blocks, side="right") - 1
        size = self.table.heights[rows]
        along = ranges(np.zeros_like(size), size)
        return rows, np.repeat(self.block_offsets()[blocks], size) + along * np.repeat(size + 1, size)

    def halo_atoms(self) -> Array:
        """Returns the atom of each site."""
        return self.columns.atoms(sites.places(self.halo))

    def pairs(self, first: int = 0, end: int | None = None) -> tuple[Array, Array, Array]:
        """Atoms i and j of each block in a range of rows, and its image between their wrapped positions."""
        start = self.start[first : None if end is None else end + 1]
        keys = self.halo[self.labels[start[0] : start[-1]]]
        i = np.repeat(self.rows.primary_atoms[first:end], np.diff(start))
        return i, self.columns.atoms(sites.places(keys)), sites.images(keys)

    def named(self, first: int = 0, end: int | None = None) -> tuple[Array, Array, Array]:
        """(i, j, shift) as users know them, between the positions that they gave."""
        i, j, image = self.pairs(first, end)
        return i, j, image - self.rows.domain.known.image_offsets(i, j)

    def blocks(self, values: Array, first: int = 0, end: int | None = None) -> Blocks:
        offset = self.table.offset[first : None if end is None else end + 1]
        return Blocks(*self.named(first, end), values[offset[0] : offset[-1]], self.rows.sizes, self.columns.sizes)

    def row_ranges(self, values: int = 1 << 20) -> Iterator[tuple[int, int]]:
        """All rows, in ranges of about this many values."""
        cuts = np.searchsorted(self.table.offset, np.arange(0, self.value_count, values))
        return itertools.pairwise(distinct(np.r_[0, cuts, len(self.rows.primary)]).tolist())

    def positions(self) -> tuple[Array, Array]:
        """Returns those of the row atoms and of the halo's sites."""
        geometry = self.rows.domain.known
        return geometry.wrapped(self.rows.primary_atoms), site_positions(geometry, self.halo_atoms(), self.halo)

    def relabelling(self, other: "Pattern") -> Array:
        """The other's label for each of this one's; `len(other.halo)` where it has none."""
        return find(other.halo, self.halo)

    def selected(self, keep: Array) -> "Pattern":
        if keep.all():
            return self
        return Pattern(
            self.rows, self.columns, Neighbours.trimmed(starts(keep)[self.start], self.labels[keep], self.halo)
        )

    def restricted(self, cutoff: float) -> "Pattern":
        geometry = self.rows.domain.known
        require_positions(geometry)
        return self.selected(each_within(self.start, self.labels, *self.positions(), geometry.summed_images, cutoff))

    def intersection(self, other: "Pattern") -> "Pattern":
        if self.matches(other):
            return self
        size = len(other.halo) + 1
        theirs = other.neighbours.rows() * size + other.labels
        keep = find(theirs, self.neighbours.rows() * size + self.relabelling(other)[self.labels]) < len(theirs)
        return other if keep.sum() == len(other) else self.selected(keep)

    def union(self, other: "Pattern") -> "Pattern":
        """One of the two themselves if it holds the other, so that plans made for it are found again."""
        if self.matches(other):
            return self
        both = self.neighbours.union(other.neighbours)
        for whole in (self, other):
            if len(whole) == len(both.labels):
                return whole
        return Pattern(self.rows, self.columns, both)

    def with_blockings(self, rows: Blocking, columns: Blocking) -> "Pattern":
        """Returns the same pairs of atoms, for blocks of other sizes."""
        if rows.matches(self.rows) and columns.matches(self.columns):
            return self
        return Pattern.from_pairs(rows, columns, *self.pairs())[0]
