"""How a rank learns of other ranks' atoms. Every call is collective, and is free where each rank has all the atoms.

An atom is listed in three places. The rank whose slice has its number answers for that number, its owner for its
spot, and the rank whose stretch of the curve it lies in for its partition.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from multiply.ranks.delivery import consulted, fetched, of_each_rank
from multiply.storage import curve
from multiply.storage.blocking import Domain
from multiply.storage.curve import Stretch
from multiply.storage.given import Given
from multiply.storage.kernels import keyset
from multiply.storage.kinds import BlockSizes
from shared.base import memory
from shared.base.arrays import Array, distinct, starts
from shared.space.geometry import BYTES_PER_ATOM, Geometry
from shared.space.neighbours import covering_labels
from shared.space.partitions import Grid, labels_of, widths_of


class Directory:
    def __init__(
        self, given: Given, spots: Array, domain: Domain, automatic: Grid | None, stretch: Stretch | None
    ) -> None:
        """Takes the spots of the given slice. The automatic grid and the stretch on it are found later, if need be."""
        self.given, self._team, self._spots, self._domain, self._known = given, given.among, spots, domain, domain.known
        self._automatic, self._stretch, self._covered = automatic, stretch, 0.0
        self.is_spread = self._team.size > 1

    @contextmanager
    def if_any_rank(self, needs: bool) -> Iterator[bool]:
        """Says whether one does, and then defers errors."""
        if not self._team.reduce(int(needs)):
            yield False
            return
        with self._team.deferring_if_not_yet(have_met=True):
            yield True

    def _add(self, atoms: Array, spots: Array, positions: Array, kinds: Array) -> None:
        self._known.add(atoms, spots, positions)
        self.given.kinds.add(atoms, kinds)

    def _in_slice(self, atoms: Array) -> tuple[Array, ...]:
        given, here = self.given, atoms - self.given.first
        return atoms, self._spots[here], given.share.given(here), given.kinds.in_slice[here]

    def _owned(self, spots: Array) -> tuple[Array, ...]:
        atoms = self._known.atoms_at(spots)
        return atoms, spots, self._known.given(atoms), self.given.kinds[atoms]

    def learn(self, *lists: Array) -> None:
        """Learn of the atoms with these numbers."""
        if not self.is_spread:
            return
        atoms = keyset.distinct(np.concatenate(lists))
        missing = atoms[~(self._known.has(atoms) & self.given.kinds.has(atoms))]
        with self.if_any_rank(len(missing) > 0) as is_needed:
            if is_needed:
                self._add(*consulted(self._team, self.given.holders(missing), self._in_slice, missing))

    def learn_at(self, places: Array) -> None:
        """Learn from their owners of the atoms at these places, which are all different."""
        if not self.is_spread:
            return
        spots = places & self._domain.owners.mask
        is_known = self._known.has_at(spots)
        is_known[is_known] = self.given.kinds.has(self._known.atoms_at(spots[is_known]))
        missing = spots[~is_known]
        with self.if_any_rank(len(missing) > 0) as is_needed:
            if is_needed:
                self._add(*consulted(self._team, self._domain.owner_at(missing), self._owned, missing))

    def automatic_grid(self) -> Grid:
        """Returns the one that depends on the structure alone. Errors must be deferred."""
        if self._team.reduce(int(self._automatic is None)):
            self._automatic = curve.automatic_grid(self._team, self.given.share, self.given.kinds.count, 1)
        assert self._automatic
        return self._automatic

    def learn_within(self, cutoff: float) -> None:
        """Learn of the partitions within a cut-off of the primary set's: the paper's grand covering set."""
        if not self.is_spread:
            return
        with self.if_any_rank(cutoff > self._covered) as is_needed:
            if not is_needed:
                return
            given, known = self.given, self._known
            if self._team.reduce(int(self._stretch is None)):
                listed = given.atoms, self._spots, given.kinds.in_slice
                self._stretch = Stretch.of(self._team, given.share, self.automatic_grid(), known.span, *listed)
            stretch = self._stretch
            assert stretch
            grid, (atoms, spots, kinds) = stretch.partitions.grid, stretch.columns
            own = labels_of(known.subset(known.given(self._domain.atoms)), grid, known.span)
            holders, keys = stretch.holders(
                covering_labels(own, grid, widths_of(known, grid, known.span), known.pbc, cutoff)
            )

            def answer(asked: Array) -> tuple[Array, ...]:
                counts, here = stretch.atoms_in(asked)
                memory.require(BYTES_PER_ATOM * len(here), f"the covering set of a {cutoff:g} Å cut-off")
                return counts, atoms[here], spots[here], stretch.partitions.geometry.given(here), kinds[here]

            self._add(*fetched(self._team, holders, answer, keys))
            self._covered = max(cutoff, self._covered)

    def whole(self) -> Geometry:
        """Learn of all the atoms, and return them."""
        given, known, count = self.given, self._known, self.given.kinds.count
        if self.is_spread:
            with self.if_any_rank(not known.is_complete) as is_needed:
                if is_needed:
                    memory.require(BYTES_PER_ATOM * count, f"all {count:,} atoms on every rank")
                    positions = self._team.spread(lambda *_: given.share.positions)
                    known.set_all(known.subset(positions), self._team.spread(lambda *_: self._spots))
        numbers = given.kinds.elements[np.resize(given.kinds.period, count)]
        return Geometry(known.given(), known.cell, known.pbc, numbers, known.placed, known.gamma)

    def sizes_from_slices(self, in_slice: Array) -> BlockSizes:
        """Takes a size for each atom of this rank's slice. Only sizes that differ within a kind go to every rank."""
        kinds = self.given.kinds
        extremes = np.full((2, len(kinds.sizes)), np.iinfo(np.int64).min)
        np.maximum.at(extremes[0], kinds.in_slice, in_slice)
        np.maximum.at(extremes[1], kinds.in_slice, -in_slice)
        largest, minus_least = self._team.reduce(extremes, "MAX")
        if np.array_equal(largest, -minus_least):
            return BlockSizes(kinds, largest)
        return BlockSizes.of(kinds, self._team.spread(lambda *_: in_slice))

    def _orbitals_in_slices(self, sizes: BlockSizes) -> tuple[Array, Array]:
        """Returns the first orbital of each rank's slice, and of each atom in this rank's."""
        first = starts(sizes.in_slice(self.given.first))
        by_rank = starts(of_each_rank(self._team, first[-1:])[:, 0])
        return by_rank, by_rank[self._team.rank] + first

    def first_orbitals(self, sizes: BlockSizes, atoms: Array) -> Array:
        """Returns them as users number them, in the order of the atoms."""
        if not sizes.is_compressed:
            first, (periods, within) = starts(sizes.period), np.divmod(atoms, len(sizes.period))
            return periods * first[-1] + first[within]
        first = self._orbitals_in_slices(sizes)[1]
        return consulted(self._team, self.given.holders(atoms), lambda asked: [first[asked - self.given.first]], atoms)[
            0
        ]

    def atoms_of(self, sizes: BlockSizes, orbitals: Array) -> tuple[Array, Array]:
        """The way back. Also returns each orbital's number within its atom."""
        if not sizes.is_compressed:
            first = starts(sizes.period)
            periods, within = np.divmod(orbitals, first[-1])
            atoms = np.repeat(np.arange(len(sizes.period)), sizes.period)[within]
            return periods * len(sizes.period) + atoms, within - first[atoms]
        by_rank, first = self._orbitals_in_slices(sizes)

        def answer(asked: Array) -> tuple[Array, Array]:
            here = np.searchsorted(first, asked, side="right") - 1
            return self.given.first + here, asked - first[here]

        wanted = distinct(orbitals)
        atoms, within = consulted(self._team, np.searchsorted(by_rank, wanted, side="right") - 1, answer, wanted)
        which = np.searchsorted(wanted, orbitals)
        return atoms[which], within[which]
