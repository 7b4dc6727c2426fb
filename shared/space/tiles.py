"""Tiles: compact groups of nearby orbitals, all of one size but the last. They depend on the structure alone.

The curve through the atoms is cut into regions of whole tiles. Each region is tiled by itself, on any rank.
"""

import numpy as np

from shared.base.arrays import Array, ranges, run_starts
from shared.space.groups import compact_order

TILES_IN_A_REGION = 1024


def regions_of(along: Array, sizes: Array, size: int) -> tuple[Array, Array]:
    """Takes how many orbitals the curve has before each atom. Returns pairs of an atom and a region that it reaches."""
    first, last = along // (size * TILES_IN_A_REGION), (along + sizes - 1) // (size * TILES_IN_A_REGION)
    return np.repeat(np.arange(len(along)), last - first + 1), ranges(first, last - first + 1)


def cut(region: int, along: Array, sizes: Array, points: Array, size: int) -> Array:
    """Tiles a region, given its atoms in the order of the curve. An atom may straddle tiles, so that they are full.

    A *piece* is the orbitals that one atom has in one tile. Returns a line for each: the tile, which of these atoms it
    is, the first orbital within that, and how many it has.
    """
    start = region * size * TILES_IN_A_REGION
    orbitals = np.arange(start, min(start + size * TILES_IN_A_REGION, along[-1] + sizes[-1]))
    atoms = np.searchsorted(along, orbitals, side="right") - 1
    order = compact_order(points.take(atoms, axis=0), size)
    atoms, within, tiles = atoms[order], (orbitals - along[atoms])[order], orbitals // size
    runs = run_starts(tiles, atoms, within - orbitals)
    return np.column_stack([tiles[runs[:-1]], atoms[runs[:-1]], within[runs[:-1]], np.diff(runs)])
