"""The atoms that a rank knows of: its own and those that it has learnt of, or else all."""

import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from multiply.storage.kernels import keyset
from multiply.storage.kernels.keyset import KeySet
from shared.base.arrays import Array, inverse, run_starts
from shared.space.geometry import ALL, Atoms, Geometry, Space
from shared.space.neighbours import Neighbours, sites_within
from shared.space.partitions import Grid, Partitions, labels_of

_living = weakref.WeakValueDictionary[object, "Known"]()


class _Table(NamedTuple):
    """An atom keeps its slot until all are known. Then its slot is its number, and nothing is searched for."""

    geometry: Geometry
    atoms: Array
    spots: Array
    by_atom: KeySet | None
    by_spot: KeySet | Array


class Known(Space):
    """Atoms go by their users' numbers. An atom's *spot* is its place along the curve through the partitions.

    Nothing here sends a message, and an atom that is not known raises an IndexError.
    """

    def __init__(self, like: Space, count: int, grid: Grid, grid_span: Array) -> None:
        self.cell, self.pbc, self.placed, self.gamma = like.cell, like.pbc, like.placed, like.gamma
        self.grid, self.grid_span, self._count, self._span = grid, grid_span, count, like.span
        none, index = np.empty(0, np.int64), keyset.empty(0)
        self._table = _Table(like.subset(np.empty((0, 3))), none, none, index, index)
        self._partitions: Partitions | None = None

    def shared(self, name: object) -> "Known":
        """Matrices of two equal layouts may be mixed, so what is learnt for one must serve the other."""
        return _living.setdefault(name, self)

    def __len__(self) -> int:
        return self._count

    @property
    def span(self) -> Array:
        return self._span

    @property
    def is_complete(self) -> bool:
        return self._table.by_atom is None

    @property
    def atoms(self) -> Array:
        return self._table.atoms

    def set_all(self, geometry: Geometry, spots: Array, partitions: Partitions | None = None) -> None:
        self._table = _Table(geometry, np.arange(len(spots)), spots, None, inverse(spots))
        self._partitions = partitions

    def add(self, atoms: Array, spots: Array, positions: Array) -> None:
        """Some of them may be known already, or be given twice."""
        new, old = unknown_once(atoms, self.has(atoms)), self._table
        if len(new):
            atoms, spots = np.append(old.atoms, atoms[new]), np.append(old.spots, spots[new])
            geometry = self.subset(np.concatenate([old.geometry.positions, positions[new]]))
            self._table, self._partitions = _Table(geometry, atoms, spots, keyset.of(atoms), keyset.of(spots)), None

    def _slots(self, atoms: Atoms) -> Atoms:
        index = self._table.by_atom
        if index is None:
            return atoms
        if isinstance(atoms, slice):
            raise IndexError("this rank does not know all the atoms")
        return keyset.numbers(index, atoms)

    def _slots_at(self, spots: Array) -> Array:
        index = self._table.by_spot
        return keyset.numbers(index, spots) if isinstance(index, KeySet) else index[spots]

    def has(self, atoms: Array) -> Array:
        return np.asarray(self._slots(atoms)) < len(self._table.atoms)

    def has_at(self, spots: Array) -> Array:
        return self._slots_at(spots) < len(self._table.atoms)

    def spots(self, atoms: Array) -> Array:
        return self._table.spots[self._slots(atoms)]

    def atoms_at(self, spots: Array) -> Array:
        return self._table.atoms[self._slots_at(spots)]

    def given(self, atoms: Atoms = ALL) -> Array:
        return self._table.geometry.given(self._slots(atoms))

    def wraps(self, atoms: Atoms = ALL) -> Array:
        return self._table.geometry.wraps(self._slots(atoms))

    def wrapped(self, atoms: Atoms = ALL) -> Array:
        return self._table.geometry.wrapped(self._slots(atoms))

    def labels(self, atoms: Array) -> Array:
        """Returns those of their partitions."""
        return labels_of(self.subset(self.given(atoms)), self.grid, self.grid_span)

    def sites_within(self, atoms: Array, cutoff: float, places_of: Callable[[Array], Array]) -> Neighbours:
        """Searches among the known atoms. The images are kept apart, even at Γ."""
        table = self._table
        self._partitions = partitions = self._partitions or Partitions(table.geometry, self.grid, self.grid_span)
        rows = np.asarray(self._slots(atoms))
        return sites_within(partitions, lambda slots: places_of(table.atoms[slots]), rows, cutoff)


def unknown_once(keys: Array, is_known: Array) -> Array:
    """Returns where each key that is not known comes first."""
    new = np.flatnonzero(~is_known)
    new = new[np.argsort(keys[new], kind="stable")]
    return new[run_starts(keys[new])[:-1]]
