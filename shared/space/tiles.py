"""Tiles: compact groups of nearby orbitals, all of one size but the last. They depend on the structure alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from shared.base.arrays import Array, ranges, run_starts, starts
from shared.space import sites
from shared.space.geometry import Geometry
from shared.space.groups import compact_order
from shared.space.neighbours import find_neighbours, site_positions
from shared.space.partitions import Partitions, automatic_grid

_BOND_TO_HYDROGEN = 1.6  # Å


@dataclass(frozen=True, eq=False)
class Tiling:
    """A *piece* is the orbitals that one atom has in one tile. Pieces are listed tile by tile."""

    atoms: Geometry
    atom_sizes: Array
    tile: Array  # by piece, like the rest
    atom: Array
    first: Array  # the first orbital, within its atom
    count: Array
    points: Array  # where the tile has the atom, which may be in another image than it was given in
    made_with: float | None = None  # the mean radius before the atoms moved, if they have

    @cached_property
    def start(self) -> Array:
        """The first piece of each tile."""
        return run_starts(self.tile)

    @cached_property
    def by_atom(self) -> tuple[Array, Array]:
        """The pieces in the order of their atoms, after where each atom's start."""
        return starts(np.bincount(self.atom)), np.argsort(self.atom, kind="stable")

    @cached_property
    def sizes(self) -> Array:
        return np.add.reduceat(self.count, self.start[:-1])

    @cached_property
    def within_tile(self) -> Array:
        """The first orbital of each piece, within its tile."""
        return starts(self.count)[:-1] - starts(self.sizes)[self.tile]

    @cached_property
    def orbitals(self) -> Array:
        """The tiles' orbitals in turn, by their numbers in the order of the atoms."""
        return ranges(starts(self.atom_sizes)[self.atom] + self.first, self.count)

    @cached_property
    def geometry(self) -> Geometry:
        """The centres of the tiles, as if they were atoms."""
        centres = np.add.reduceat(self.points, self.start[:-1]) / np.diff(self.start)[:, None]
        return replace(self.atoms, positions=centres, numbers=np.zeros(len(centres), np.int64))

    @cached_property
    def arms(self) -> Array:
        """From its tile's centre to each piece."""
        return self.points - self.geometry.positions[self.tile]

    @cached_property
    def radii(self) -> Array:
        return np.maximum.reduceat(np.linalg.norm(self.arms, axis=1), self.start[:-1])

    @cached_property
    def images(self) -> Array:
        """The cells from each piece's atom, wrapped, to its place in the wrapped tile."""
        if self.atoms.gamma:
            return np.zeros((len(self.atom), 3), np.int64)
        return _cells(self.atoms, self.points - self.atoms.wrapped[self.atom]) - self.geometry.wraps[self.tile]

    @property
    def first_radius(self) -> float:
        return float(self.radii.mean()) if self.made_with is None else self.made_with

    def following(self, moved: Geometry) -> "Tiling":
        """The same groups of orbitals, once the atoms have moved a little, however they have been wrapped."""
        positions = moved.positions[self.atom]
        points = positions + _cells(moved, self.points - positions) @ moved.cell
        return Tiling(moved, self.atom_sizes, self.tile, self.atom, self.first, self.count, points, self.first_radius)


def _cells(geometry: Geometry, separations: Array) -> Array:
    return np.rint(separations @ np.linalg.inv(geometry.frame)).astype(np.int64) * geometry.pbc


def _anchors(geometry: Geometry, sizes: Array) -> tuple[Array, Array]:
    """Each atom's anchor, and its position beside the wrapped anchor.

    A hydrogen's anchor is its nearest heavier atom; the others are their own. Where the elements
    are not known, the atoms with the fewest orbitals are taken for hydrogens.
    """
    anchors, points = np.arange(len(geometry)), geometry.wrapped.copy()
    is_light = geometry.numbers == 1 if geometry.numbers.any() else sizes == sizes.min()
    if not geometry.placed or is_light.all() or not is_light.any():
        return anchors, points
    geometry = replace(geometry, gamma=False)  # a bond needs its image
    partitions, light = Partitions(geometry, automatic_grid(geometry, 1, 200)), np.flatnonzero(is_light)
    found = find_neighbours(partitions, partitions.order, light, _BOND_TO_HYDROGEN)
    atoms, partners = light[found.rows()], partitions.order.atoms[sites.places(found.halo)][found.labels]
    bonds = site_positions(geometry, partitions.order, found.halo)[found.labels] - points[atoms]
    heavy = np.flatnonzero(~is_light[partners])
    heavy = heavy[np.lexsort((np.linalg.norm(bonds[heavy], axis=1), atoms[heavy]))]
    nearest = heavy[run_starts(atoms[heavy])[:-1]]
    anchors[atoms[nearest]] = partners[nearest]
    points[atoms[nearest]] = points[partners[nearest]] - bonds[nearest]
    return anchors, points


def tile(geometry: Geometry, sizes: Array, size: int) -> Tiling:
    """Tiles of `size` orbitals. An atom may straddle tiles, so that all but one are full."""
    anchors, points = _anchors(geometry, sizes)
    by_anchor = np.lexsort((anchors != np.arange(len(anchors)), anchors))
    atoms, within = np.repeat(by_anchor, sizes[by_anchor]), ranges(np.zeros_like(sizes), sizes[by_anchor])
    order = compact_order(points[anchors[atoms]], size)
    atoms, within, tiles = atoms[order], within[order], np.arange(len(order)) // size
    runs = run_starts(tiles, atoms, within - np.arange(len(order)))
    heads = runs[:-1]
    return Tiling(geometry, sizes, tiles[heads], atoms[heads], within[heads], np.diff(runs), points[atoms[heads]])
