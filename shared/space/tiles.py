"""Tiles: compact groups of nearby orbitals, all of one size but the last. They depend on the structure alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from shared.base.arrays import Array, ranges, run_starts, starts
from shared.base.jit import inner, jit
from shared.space import sites
from shared.space.geometry import Geometry
from shared.space.neighbours import find_neighbours, site_positions
from shared.space.partitions import Partitions, automatic_grid

_BOND_TO_HYDROGEN = 1.6  # Å
_PARTNERS = 12  # the nearest tiles, with which each may trade
_SWEEPS = 4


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
        return Geometry(centres, self.atoms.cell, self.atoms.pbc, np.zeros(len(centres), np.int64), self.atoms.placed)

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


def _bisected(points: Array, size: int) -> Array:
    """An order in which each run of `size` points is compact. Points at one spot stay together, in order."""
    order, edges = np.arange(len(points)), np.array([0, len(points)])
    while (lengths := np.diff(edges)).max() > size:
        here, part = points[order], np.repeat(np.arange(len(lengths)), lengths)
        here -= (np.add.reduceat(here, edges[:-1]) / lengths[:, None])[part]
        spread = np.add.reduceat(here * here, edges[:-1])
        order = order[np.lexsort((here[np.arange(len(here)), spread.argmax(axis=1)[part]], part))]
        edges = np.union1d(edges, edges[:-1] + -(-lengths // size) // 2 * size)
    return order


@inner
def _centre(points: Array, order: Array, size: int, tile: int, centres: Array) -> None:
    members = order[tile * size : (tile + 1) * size]
    for axis in range(3):
        total = 0.0
        for member in members:
            total += points[member, axis]
        centres[tile, axis] = total / len(members)


@jit
def _trade(points: Array, order: Array, size: int, pairs: Array, centres: Array) -> None:
    """Let each pair of tiles share out their points again, across the line between their centres."""
    members, along = np.empty(2 * size, np.int64), np.empty(2 * size)
    for first, second in pairs:
        count, traded = 0, False
        for tile in (first, second):
            for member in order[tile * size : (tile + 1) * size]:
                position = 0.0
                for axis in range(3):
                    position += points[member, axis] * (centres[second, axis] - centres[first, axis])
                n = count  # an insertion sort, which is stable, and quick as most points stay
                while n and along[n - 1] > position:
                    members[n], along[n] = members[n - 1], along[n - 1]
                    n -= 1
                members[n], along[n] = member, position
                traded |= n < size <= count
                count += 1
        if traded:
            for n in range(count):
                order[first * size + n if n < size else (second - 1) * size + n] = members[n]
            _centre(points, order, size, first, centres)
            _centre(points, order, size, second, centres)


def _tightened(points: Array, order: Array, size: int) -> Array:
    """Bisection leaves some tiles long and thin. This is Lloyd's algorithm, two tiles at a time so that sizes hold."""
    from scipy.spatial import KDTree

    edges = np.r_[np.arange(0, len(order), size), len(order)]
    centres = np.add.reduceat(points[order], edges[:-1]) / np.diff(edges)[:, None]
    near = KDTree(centres).query(centres, range(1, min(_PARTNERS + 1, len(centres)) + 1))[1]
    pairs = np.column_stack([np.repeat(np.arange(len(near)), near.shape[1]), near.ravel()])
    for _ in range(_SWEEPS):
        _trade(points, order, size, pairs[pairs[:, 0] < pairs[:, 1]], centres)
    return order[np.lexsort((order, np.arange(len(order)) // size))]


def tile(geometry: Geometry, sizes: Array, size: int) -> Tiling:
    """Tiles of `size` orbitals. An atom may straddle tiles, so that all but one are full."""
    anchors, points = _anchors(geometry, sizes)
    by_anchor = np.lexsort((anchors != np.arange(len(anchors)), anchors))
    atoms, within = np.repeat(by_anchor, sizes[by_anchor]), ranges(np.zeros_like(sizes), sizes[by_anchor])
    spots = points[anchors[atoms]]
    order = _tightened(spots, _bisected(spots, size), size)
    atoms, within, tiles = atoms[order], within[order], np.arange(len(order)) // size
    runs = run_starts(tiles, atoms, within - np.arange(len(order)))
    heads = runs[:-1]
    return Tiling(geometry, sizes, tiles[heads], atoms[heads], within[heads], np.diff(runs), points[atoms[heads]])
