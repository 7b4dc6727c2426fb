"""Which blocks a rank's rows of a matrix have, and where their values lie."""

from functools import cached_property

import numpy as np

from multiply.basis import Basis, digest
from multiply.kernels.indexing import row_widths
from multiply.kernels.rows import Rows
from shared import sites
from shared.arrays import Array, distinct, find, starts
from shared.errors import InputError
from shared.neighbours import Neighbours, each_within, find_neighbours, site_positions

MOST_ROW_VALUES = 2**31 - 1  # the kernels keep offsets within a row in 32 bits


class Pattern:
    """Never changes once made. Rows follow `rows.primary`, and a row's blocks follow its sites' keys.

    Values are row-major blocks, one after another, in that order.
    """

    def __init__(self, rows: Basis, columns: Basis, neighbours: Neighbours) -> None:
        self.rows, self.columns, self.neighbours = rows, columns, neighbours
        self.start, self.labels, self.halo = neighbours.start, neighbours.labels, neighbours.halo
        heights, widths = rows.size_at[rows.primary], columns.size_at[sites.places(self.halo)]
        lengths = heights * row_widths(self.start, self.labels, widths)
        if lengths.max(initial=0) > MOST_ROW_VALUES:
            raise InputError(f"one atom's row may hold {MOST_ROW_VALUES:,} values, not {lengths.max():,}")
        self.table = Rows(self.start, self.labels, starts(lengths), heights, widths)
        self.value_count = int(self.table.offset[-1])

    @classmethod
    def within(cls, rows: Basis, columns: Basis, cutoff: float) -> "Pattern":
        return cls(rows, columns, find_neighbours(rows.domain.partitions, columns.order, rows.primary_atoms, cutoff))

    @classmethod
    def diagonal(cls, basis: Basis) -> "Pattern":
        count = len(basis.primary)
        return cls(basis, basis, Neighbours(np.arange(count + 1), np.arange(count, dtype=np.uint32), sites.keys(basis.primary)))

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def fingerprint(self) -> bytes:
        return digest(self.start, self.labels, self.halo, self.table.heights, self.table.widths)

    @property
    def index_bytes(self) -> int:
        return self.halo.nbytes + sum(array.nbytes for array in self.table)

    def matches(self, other: "Pattern") -> bool:
        return self is other or (
            len(self) == len(other)
            and self.rows.matches(other.rows)
            and self.columns.matches(other.columns)
            and self.fingerprint == other.fingerprint
        )

    def block_sizes(self) -> Array:
        return np.repeat(self.table.heights, np.diff(self.start)) * self.table.widths[self.labels]

    def block_offsets(self) -> Array:
        return starts(self.block_sizes())

    def pairs(self) -> tuple[Array, Array, Array]:
        """Atoms i and j of each block, and its image between their wrapped positions."""
        j = self.columns.order.atoms[sites.places(self.halo)]
        return self.rows.primary_atoms[self.neighbours.rows()], j[self.labels], sites.images(self.halo)[self.labels]

    def separations(self) -> Array:
        geometry = self.rows.domain.partitions.geometry
        result = site_positions(geometry, self.columns.order, self.halo)[self.labels]
        result -= np.repeat(geometry.wrapped[self.rows.primary_atoms], np.diff(self.start), axis=0)
        return result

    def relabelling(self, other: "Pattern") -> Array:
        """The other's label for each of this one's; `len(other.halo)` where it has none."""
        return find(other.halo, self.halo)

    def selected(self, keep: Array) -> "Pattern":
        if keep.all():
            return self
        labels = self.labels[keep]
        used = np.zeros(len(self.halo), bool)
        used[labels] = True
        renumbered = (np.cumsum(used) - 1).astype(np.uint32)[labels]
        return Pattern(self.rows, self.columns, Neighbours(starts(keep)[self.start], renumbered, self.halo[used]))

    def restricted(self, cutoff: float) -> "Pattern":
        return self.selected(each_within(self.separations(), cutoff))

    def union(self, other: "Pattern") -> "Pattern":
        """One of the two themselves if it holds the other, so that plans made for it are found again."""
        if self.matches(other):
            return self
        halo = distinct(np.concatenate([self.halo, other.halo]))
        pairs = distinct(
            np.concatenate([p.neighbours.rows() * len(halo) + np.searchsorted(halo, p.halo)[p.labels] for p in (self, other)])
        )
        for whole in (self, other):
            if len(whole) == len(pairs):
                return whole
        start = np.searchsorted(pairs, np.arange(len(self.start)) * len(halo))
        return Pattern(self.rows, self.columns, Neighbours(start, (pairs % len(halo)).astype(np.uint32), halo))

    def with_bases(self, rows: Basis, columns: Basis) -> "Pattern":
        """The same pairs of atoms, for blocks of other sizes."""
        if rows.matches(self.rows) and columns.matches(self.columns):
            return self
        i, j, image = self.pairs()
        keys = sites.keys(columns.order.places[j], image)
        return Pattern(rows, columns, Neighbours.from_pairs(len(rows.primary), rows.row_of(rows.order.places[i]), keys)[0])
