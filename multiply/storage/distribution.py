"""Atoms spread over a team: what stands behind a `Layout`."""

import itertools
import weakref
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from multiply.ranks.neighbours import Neighbourhood
from multiply.ranks.team import Team
from multiply.storage import labelling, tiling
from multiply.storage.account import Account
from multiply.storage.blocking import Blocking, Domain
from multiply.storage.directory import Directory
from multiply.storage.given import Given
from multiply.storage.kernels import trimming
from multiply.storage.kinds import BlockSizes
from multiply.storage.pattern import Pattern
from multiply.storage.pieces import Pieces
from multiply.storage.tiling import OnAtoms, Tiling
from shared import sizes
from shared.base import memory
from shared.base.arrays import Array, ranges, starts
from shared.base.errors import InputError, positive
from shared.bundles import Bundles
from shared.space import sites
from shared.space.neighbours import expected_neighbours, require_positions
from shared.space.partitions import Counts

AnySizes = sizes.BlockSize | BlockSizes | None


@dataclass(frozen=True, eq=False)
class Tiled:
    """What the "atoms" of a distribution stand for, when they are tiles."""

    tiling: Tiling
    atoms: "Distribution"

    @property
    def blocking(self) -> Blocking:
        """That of those atoms."""
        return self.tiling.of_atoms


class Distribution:
    """Only the calls that learn or make tiles send messages. Blockings and patterns are shared while they are in use.

    A rank knows the atoms of every pattern that a user can reach, so naming its blocks needs no message.
    """

    def __init__(self, team: Team, domain: Domain, directory: Directory, tiled: Tiled | None = None) -> None:
        self.team, self.domain, self.directory, self.tiled = team, domain, directory, tiled
        self.geometry, self.kinds, self.origin = domain.known, directory.given.kinds, directory.given.origin
        self._patterns: weakref.WeakValueDictionary[tuple[Blocking, Blocking, float], Pattern]
        self._patterns = weakref.WeakValueDictionary()
        self.tilings: dict[tuple[bytes, int, int], Tiling] = {}
        self.entry_numbers = itertools.count()
        self.account: Account = tiled.atoms.account if tiled else Account()
        self.neighbours: Neighbourhood = tiled.atoms.neighbours if tiled else Neighbourhood(team)
        self.default = tiled.tiling.blocking if tiled else Blocking(domain, BlockSizes(self.kinds, self.kinds.sizes))
        self._blockings = weakref.WeakValueDictionary({self.default.fingerprint: self.default})

    @classmethod
    def of(
        cls, team: Team, given: Given, bundles: Bundles | None, grid: Counts | None, primary: ArrayLike | None = None
    ) -> "Distribution":
        """Splits by the primary sets, or by the bundles, or else by bisection. It is collective."""
        named = None if primary is None else labelling.owners_named(team, given, primary)
        with team.deferring_if_not_yet() if given.among.size > 1 else team.together():
            split = labelling.split_of(given, team.size, bundles, grid)._replace(by_atom=named)
            return cls(team, *labelling.labelled(given, split, team.rank, team.size))

    def blocking(self, block_size: AnySizes) -> Blocking:
        if block_size is None:
            return self.default
        by_atom = block_size if isinstance(block_size, BlockSizes) else BlockSizes.of(self.kinds, block_size)
        if found := self._blockings.get(by_atom.fingerprint):
            return found
        if self.tiled:
            raise InputError("blocks on tiles have the tiles' sizes: make the matrix on the atoms' layout")
        return self._blockings.setdefault(
            by_atom.fingerprint, Blocking(self.domain, BlockSizes.of(self.kinds, by_atom))
        )

    def learning(self) -> AbstractContextManager[object]:
        """Encloses steps that may fail, and that send messages only in order to learn."""
        return self.team.deferring_if_not_yet() if self.directory.is_spread else self.team.together()

    def learn(self, pattern: Pattern) -> None:
        """Learn of the atoms in its columns, or of the tiles and their pieces."""
        if self.directory.is_spread:
            self.directory.learn_at(places := sites.atoms_of(pattern.halo)[0])
            if self.tiled:
                self.tiled.tiling.learn(places)

    def _reach(self, cutoff: float) -> float:
        """How far apart the positions of a block that holds a pair within the cut-off may be."""
        return cutoff + 2 * self.tiled.tiling.largest_radius if self.tiled else cutoff

    def learn_within(self, cutoff: float | None) -> None:
        """Learn of all that `within` needs for this cut-off, which the ranks have agreed on."""
        if self.directory.is_spread and cutoff is not None:
            self.directory.learn_within(self._reach(cutoff))
            if self.tiled:
                self.tiled.tiling.learn(self.default.places(self.geometry.atoms))

    def expected_bytes(self, rows: Blocking, columns: Blocking, cutoff: float, dtype: np.dtype) -> float:
        mean_size = columns.sizes.sum() / len(columns.sizes)
        per_orbital = expected_neighbours(self.geometry, positive("the cut-off", cutoff)) * mean_size
        return float(per_orbital * rows.size_at(rows.primary).sum() * dtype.itemsize)

    def require_room(self, rows: Blocking, columns: Blocking, cutoff: float, dtype: np.dtype) -> None:
        memory.require(self.expected_bytes(rows, columns, cutoff, dtype), f"a matrix with a {cutoff:g} Å cut-off")

    def within(self, rows: Blocking, columns: Blocking, cutoff: float, dtype: np.dtype) -> Pattern:
        """Every pair within the cut-off. Call `learn_within` first."""
        key = (rows, columns, positive("the cut-off", cutoff))
        if (pattern := self._patterns.get(key)) is None:
            self.require_room(rows, columns, cutoff, dtype)
            pattern = Pattern.within(rows, columns, self._reach(cutoff))
            pattern = self._patterns[key] = self.restricted(pattern, cutoff) if self.tiled else pattern
        return pattern

    def radii(self, atoms: Array) -> Array:
        """How far the orbitals of these known atoms or tiles may lie from their positions."""
        return self.tiled.tiling.pieces.shapes(self.default.places(atoms)).radii if self.tiled else np.zeros(len(atoms))

    def restricted(self, pattern: Pattern, cutoff: float) -> Pattern:
        """The blocks that hold a pair of atoms within the cut-off."""
        require_positions(self.geometry)
        if not self.tiled:
            return pattern.restricted(cutoff)
        return pattern.selected(_trim(self.tiled.tiling, pattern, np.empty(0), cutoff))

    def trim(self, pattern: Pattern, values: Array, cutoff: float) -> None:
        """Zero the pairs beyond the cut-off that tiles hold beside those within it."""
        if self.tiled:
            _trim(self.tiled.tiling, pattern, values, cutoff)

    @property
    def of_atoms(self) -> "Distribution":
        """This one, or for tiles the one that they were made from."""
        return self.tiled.atoms if self.tiled else self

    @cached_property
    def own_pieces(self) -> tuple[Pieces, Array]:
        """Those of this rank's tiles, and how many each row has."""
        assert self.tiled
        return self.tiled.tiling.pieces.of(self.default.primary)

    def charge(self, rows: Blocking, flops: Array, work: Array, seconds: float) -> None:
        """Enter a product in the account. The arrays are by row, and the seconds are those of the arithmetic."""
        if self.tiled:
            pieces, counts = self.own_pieces
            by_piece = (work / rows.size_at(rows.primary)).repeat(counts) * pieces.length
            self.account.work_in(self.domain, pieces.label)[:] += by_piece
        else:
            self.account.work_in(self.domain, self.domain.labels)[rows.in_domain] += work
        self.account.flops += int(flops.sum())
        self.account.arithmetic_time += seconds

    def own_orbitals(self, blocking: Blocking) -> Array:
        """The orbitals of this rank's rows, in their order, by the numbers that users know them by.

        On atoms this lists all their sizes, so it is for a caller that deals in whole vectors.
        """
        if self.tiled:
            return ranges(self.own_pieces[0].orbital, self.own_pieces[0].length)
        return ranges(starts(np.asarray(blocking.sizes))[blocking.primary_atoms], blocking.size_at(blocking.primary))

    def tiles(self, blocking: Blocking, size: int) -> "Distribution":
        """Returns the distribution of tiles of this size."""
        key = blocking.fingerprint, size, self.team.epoch
        with self.team.deferring_if_not_yet():
            if key not in self.tilings:
                self.tilings[key] = tiling.tiled(OnAtoms(self.team, self.directory, blocking), size)
            return self._on_tiles(self.tilings[key])

    def tiles_following(self, old: Tiled) -> "Distribution":
        """Returns the same tiles on these atoms, which are the old ones moved a little."""
        with self.team.deferring_if_not_yet():
            on = OnAtoms(self.team, self.directory, self.blocking(old.blocking.sizes))
            return self._on_tiles(tiling.following(old.tiling, old.atoms.directory, on))

    def _on_tiles(self, made: Tiling) -> "Distribution":
        return Distribution(self.team, made.domain, made.directory, Tiled(made, self))

    def same_as(self, other: "Distribution") -> bool:
        return self is other or (self.team is other.team and self.domain.fingerprint == other.domain.fingerprint)


def _trim(made: Tiling, pattern: Pattern, values: Array, cutoff: float) -> Array:
    rows, (columns, of_label) = pattern.rows.primary, sites.atoms_of(pattern.halo)
    shapes, tiles = made.pieces.shapes(np.append(rows, columns)), (np.arange(len(rows)), len(rows) + of_label)
    return trimming.trim(
        pattern.table, tiles, pattern.positions(), shapes, made.domain.known.summed_images, cutoff, values
    )
