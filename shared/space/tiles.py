"""Tiles: compact groups of nearby orbitals, all of one size but the last. They depend on the structure alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from shared.base.arrays import Array, in_parts, narrowed, ranges, run_starts, starts
from shared.base.jit import jit
from shared.space import sites
from shared.space.geometry import Geometry
from shared.space.groups import compact_order
from shared.space.neighbours import find_neighbours, site_positions
from shared.space.partitions import Order, Partitions

_BOND_TO_HYDROGEN = 1.6  # Å
_TILES_IN_A_REGION = 1024

# Calls a function of (part, parts) for every part, perhaps on different ranks, and joins the results in order.
Spread = Callable[[Callable[[int, int], Array]], Array]


@jit
def _add_by_orbitals(start: Array, atom: Array, count: Array, tiles: Array, each: Array, by_atom: Array) -> None:
    for n, own in enumerate(tiles):
        for piece in range(start[own], start[own + 1]):
            by_atom[atom[piece]] += each[n] * count[piece]


@dataclass(frozen=True, eq=False)
class Tiling:
    """A *piece* is the orbitals that one atom has in one tile. Pieces are listed tile by tile."""

    atoms: Geometry
    atom_sizes: Array
    start: Array  # the first piece of each tile
    atom: Array  # by piece, like the rest. Every rank holds these, so they are narrow integers
    first: Array  # the first orbital, within its atom
    count: Array
    cells: Array  # from the wrapped atom to the image of it that the tile has
    made_with: float | None = None  # the mean radius before the atoms moved, if they have

    def tile_of(self, pieces: Array) -> Array:
        return np.searchsorted(self.start, pieces, side="right") - 1

    def points(self, pieces: Array | slice) -> Array:
        """Where their tiles have these pieces."""
        return self.atoms.wrapped(self.atom[pieces]) + self.atoms.translations(self.cells[pieces])

    @cached_property
    def by_atom(self) -> tuple[Array, Array]:
        """The pieces in the order of their atoms, after where each atom's start."""
        return starts(np.bincount(self.atom)), np.argsort(self.atom, kind="stable")

    @cached_property
    def sizes(self) -> Array:
        return np.add.reduceat(self.count, self.start[:-1]).astype(np.int64)

    @cached_property
    def within_tile(self) -> Array:
        """The first orbital of each piece, within its tile."""
        before = starts(self.count)
        return (before[:-1] - np.repeat(before[self.start[:-1]], np.diff(self.start))).astype(np.int16)

    def pieces_of(self, tiles: Array) -> Array:
        return ranges(self.start[tiles], self.start[tiles + 1] - self.start[tiles])

    def add_to_atoms(self, tiles: Array, amounts: Array, by_atom: Array) -> None:
        """Share out an amount for each of these tiles equally among its orbitals."""
        _add_by_orbitals(self.start, self.atom, self.count, tiles, amounts / self.sizes[tiles], by_atom)

    @cached_property
    def _first_orbitals(self) -> Array:
        return starts(self.atom_sizes)

    def orbitals_of(self, tiles: Array) -> Array:
        """In turn, by their numbers in the order of the atoms."""
        pieces = self.pieces_of(tiles)
        return ranges(self._first_orbitals[self.atom[pieces]] + self.first[pieces], self.count[pieces])

    @cached_property
    def geometry(self) -> Geometry:
        """The centres of the tiles, as if they were atoms."""
        centres = np.empty((len(self.sizes), 3))
        for part in in_parts(len(centres), _TILES_IN_A_REGION):
            start = self.start[part.start : part.stop + 1]
            points = self.points(slice(start[0], start[-1]))
            centres[part] = np.add.reduceat(points, start[:-1] - start[0]) / np.diff(start)[:, None]
        return replace(self.atoms, positions=centres, numbers=np.zeros(len(centres), np.int64))

    @cached_property
    def arms(self) -> Array:
        """From its tile's centre to each piece."""
        return self.points(slice(None)) - np.repeat(self.geometry.positions, np.diff(self.start), axis=0)

    @cached_property
    def radii(self) -> Array:
        return np.maximum.reduceat(np.linalg.norm(self.arms, axis=1), self.start[:-1])

    def moves(self, pieces: Array, tiles: Array) -> Array:
        """What it adds to a key to go from each piece's atom, wrapped, to its place in its tile, wrapped."""
        if self.atoms.gamma:
            return np.zeros(len(pieces), np.int64)
        cells = self.cells.take(pieces, axis=0) - self.geometry.wraps(tiles)
        sites.check_reach(2 * int(np.abs(cells).max(initial=0)))
        return sites.translation(cells)

    @property
    def first_radius(self) -> float:
        return float(self.radii.mean()) if self.made_with is None else self.made_with

    def following(self, moved: Geometry) -> "Tiling":
        """The same groups of orbitals, once the atoms have moved a little, however they have been wrapped."""
        separations = self.points(slice(None)) - moved.wrapped(self.atom)
        cells = np.rint(separations @ np.linalg.inv(moved.frame)).astype(np.int64) * moved.pbc
        return replace(self, atoms=moved, cells=narrowed(cells), made_with=self.first_radius)


def alone(work: Callable[[int, int], Array]) -> Array:
    return work(0, 1)


def _bonds_to_hydrogen(partitions: Partitions, is_light: Array, part: int, parts: int) -> Array:
    """For a share of the light atoms: the atom, its nearest heavier one, and the cells from the first to the second."""
    geometry = partitions.geometry
    atoms = partitions.order.atoms[len(geometry) * part // parts : len(geometry) * (part + 1) // parts]
    light = atoms[is_light[atoms]]
    found = find_neighbours(partitions, partitions.order, light, _BOND_TO_HYDROGEN)
    atoms, partners = light[found.rows()], partitions.order.atoms[sites.places(found.halo)][found.labels]
    bonds = site_positions(geometry, partitions.order, found.halo)[found.labels] - geometry.wrapped(atoms)
    heavy = np.flatnonzero(~is_light[partners])
    heavy = heavy[np.lexsort((np.linalg.norm(bonds[heavy], axis=1), atoms[heavy]))]
    nearest = heavy[run_starts(atoms[heavy])[:-1]]
    images = sites.images(found.halo[found.labels[nearest]])
    return np.column_stack([atoms[nearest], partners[nearest], images]).astype(np.int32)


def _anchors(partitions: Partitions, sizes: Array, spread: Spread) -> tuple[Array, Array]:
    """Each atom's anchor, and the cells that take the wrapped atom beside the wrapped anchor.

    A hydrogen's anchor is its nearest heavier atom; the others are their own. Where the elements
    are not known, the atoms with the fewest orbitals are taken for hydrogens.
    """
    geometry = partitions.geometry
    anchors, cells = np.arange(len(geometry), dtype=np.int32), np.zeros((len(geometry), 3), np.int16)
    is_light = geometry.numbers == 1 if geometry.numbers.any() else sizes == sizes.min()
    if geometry.placed and is_light.any() and not is_light.all():
        if geometry.gamma:  # a bond needs its image
            partitions = Partitions(replace(geometry, gamma=False), partitions.grid)
        bonds = spread(partial(_bonds_to_hydrogen, partitions, is_light))
        for part in (bonds[part] for part in in_parts(len(bonds))):
            anchors[part[:, 0]], cells[part[:, 0]] = part[:, 1], -part[:, 2:]
    return anchors, narrowed(cells)


def _beside_anchors(order: Order, anchors: Array) -> Array:
    """The atoms in this order, but with each hydrogen just after its anchor."""
    atoms = order.atoms.stored
    ranking = order.places.stored[anchors[atoms]].view(np.uint32)  # which has the room for one more bit
    ranking *= 2
    ranking += anchors[atoms] != atoms
    return atoms[np.argsort(ranking, kind="stable")]


def _cut(geometry: Geometry, sizes: Array, size: int, atoms: Array, anchors: Array, part: int, parts: int) -> Array:
    """The atom, first orbital and count of each piece in a share of the regions. `atoms` follows the curve."""
    first, region = np.zeros(len(atoms) + 1, np.int64), size * _TILES_IN_A_REGION
    for some in in_parts(len(atoms)):
        first[1:][some] = first[some.start] + np.cumsum(sizes[atoms[some]])
    regions, pieces = -(-int(first[-1]) // region), [np.empty((0, 3), np.int32)]
    for number in range(regions * part // parts, regions * (part + 1) // parts):
        orbitals = np.arange(number * region, min((number + 1) * region, first[-1]))
        along = np.searchsorted(first, orbitals, side="right") - 1
        order = compact_order(geometry.wrapped(anchors[atoms[along]]), size)
        own, within, count = atoms[along[order]], (orbitals - first[along])[order], np.arange(len(order))
        runs = run_starts(count // size, own, within - count)
        pieces.append(np.column_stack([own[runs[:-1]], within[runs[:-1]], np.diff(runs)]).astype(np.int32))
    return np.concatenate(pieces)


def tile(partitions: Partitions, sizes: Array, size: int, spread: Spread = alone) -> Tiling:
    """Tiles of `size` orbitals. An atom may straddle tiles, so that all but one are full.

    The Hilbert curve through the automatic `partitions` is cut into regions of whole tiles. Each region is tiled by
    itself, so `spread` can share them out, and the result does not depend on how it does.
    """
    geometry = partitions.geometry
    anchors, cells = _anchors(partitions, sizes, spread)
    pieces = spread(partial(_cut, geometry, sizes, size, _beside_anchors(partitions.order, anchors), anchors))
    del anchors
    atom, first, count = pieces[:, 0].copy(), pieces[:, 1].astype(np.int16), pieces[:, 2].astype(np.int16)
    del pieces
    cells, ends = cells[atom], count.astype(np.int64)
    np.cumsum(ends, out=ends)
    start = np.append(np.searchsorted(ends, np.arange(0, ends[-1], size), side="right"), len(count))
    return Tiling(geometry, sizes, start, atom, first, count, cells)
