"""The pieces of tiles that a rank knows of. A *piece* is the orbitals that one atom has in one tile."""

from typing import NamedTuple

import numpy as np

from multiply.storage.kernels.trimming import Shapes
from multiply.storage.known import unknown_once
from shared.base.arrays import Array, find, ranges, run_totals, starts
from shared.sizes import LARGEST


class Pieces(NamedTuple):
    tile: Array  # its place, like the atom's
    in_tile: Array  # the first orbital, within the tile
    length: Array
    atom: Array
    in_atom: Array
    move: Array  # what it adds to a key to go from the atom, wrapped, to its place in the tile, wrapped
    arm: Array  # the vector from the tile's centre
    orbital: Array  # the first one, as users number them
    label: Array  # of the atom's partition

    def taken(self, chosen: Array) -> "Pieces":
        return Pieces(*(column.take(chosen, axis=0) for column in self))

    @property
    def keys(self) -> Array:
        return self.tile * LARGEST + self.in_tile


def _among(ascending: Array, places: Array) -> tuple[Array, Array]:
    first = np.searchsorted(ascending, places)
    counts = np.searchsorted(ascending, places, side="right") - first
    return ranges(first, counts), counts


class KnownPieces:
    """They include all those of the rank's own tiles and of its own atoms. Nothing here sends a message."""

    def __init__(self, pieces: Pieces) -> None:
        self._sort(pieces)

    def _sort(self, pieces: Pieces) -> None:
        self._pieces = pieces.taken(unknown_once(pieces.keys, np.zeros(len(pieces.tile), bool)))
        self._by_atom = np.argsort(self._pieces.atom, kind="stable")
        self._atoms = self._pieces.atom[self._by_atom]

    def add(self, pieces: Pieces) -> None:
        if (find(self._pieces.keys, pieces.keys) == len(self._atoms)).any():
            self._sort(Pieces(*map(np.concatenate, zip(self._pieces, pieces, strict=True))))

    def _chosen(self, places: Array, are_atoms: bool) -> tuple[Array, Array]:
        chosen, counts = _among(self._atoms if are_atoms else self._pieces.tile, places)
        return self._by_atom[chosen] if are_atoms else chosen, counts

    def of(self, places: Array, are_atoms: bool = False) -> tuple[Pieces, Array]:
        """Returns the pieces of the tiles or the atoms at these places, and how many each has."""
        chosen, counts = self._chosen(places, are_atoms)
        return self._pieces.taken(chosen), counts

    def orbitals_in(self, places: Array, are_atoms: bool) -> Array:
        """Returns how many orbitals of each lie in known pieces."""
        chosen, counts = self._chosen(places, are_atoms)
        return run_totals(self._pieces.length[chosen], counts)

    def shapes(self, tiles: Array) -> Shapes:
        """Takes the places of tiles whose pieces are all known."""
        chosen, counts = self._chosen(tiles, False)
        start, arms = starts(counts), self._pieces.arm.take(chosen, axis=0)
        radii = np.maximum.reduceat(np.linalg.norm(arms, axis=1), start[:-1])
        return Shapes(start, radii, arms, self._pieces.in_tile[chosen], self._pieces.length[chosen])
