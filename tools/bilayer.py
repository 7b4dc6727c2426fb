"""Twisted bilayer graphene, with Moon and Koshino's hoppings, doi:10.1103/PhysRevB.85.195458, and an overlap."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.neighborlist import primitive_neighbor_list
from scipy import sparse

from multiply import Layout, Matrix
from shared.base.arrays import Array

_LATTICE, _SPACING, _DECAY = 2.46, 3.35, 0.453  # Å
_HOPPINGS, _OVERLAPS = (-2.7, 0.48), (0.1, -0.018)  # π and σ; the first are in eV
_FURTHER_LEVELS = 9, 30  # eV from the Dirac point, on either side


def _atoms(m: int) -> Atoms:
    """The commensurate cell (m, m + 1), which has 4·(3m² + 3m + 1) atoms."""
    steps = np.indices((6 * m + 9,) * 2).reshape(2, -1).T - (3 * m + 4)
    layers = []
    for height, (p, q) in enumerate([(m, m + 1), (m + 1, m)]):
        reduced = np.concatenate([steps, steps + 1 / 3]) @ np.linalg.inv([[p, q], [-q, p + q]]) + 1e-7
        reduced = reduced[(np.floor(reduced) == 0).all(axis=1)]
        layers.append(np.column_stack([reduced, np.full(len(reduced), 0.4 + height * _SPACING / 20)]))
    edge, reduced = _LATTICE * np.sqrt(3 * m * m + 3 * m + 1), np.concatenate(layers)
    return Atoms(f"C{len(reduced)}", scaled_positions=reduced, cell=[edge, edge, 20, 90, 90, 60], pbc=(1, 1, 0))


@dataclass(frozen=True, eq=False)
class Bilayer:
    """Its blocks use nothing of `multiply`. Half of its states are full."""

    atoms: Atoms
    i: Array
    j: Array
    shifts: Array
    blocks: tuple[Array, Array]  # of H and S

    @classmethod
    def of(cls, m: int, orbitals: int = 1, reach: float = 6.0) -> "Bilayer":
        """Further orbitals, of which there must be an even number, lie far from the Dirac point and mix weakly."""
        atoms = _atoms(m)
        given = atoms.pbc, atoms.cell[:], atoms.positions, reach
        i, j, shifts, vectors = primitive_neighbor_list("ijSD", *given, self_interaction=True)
        lengths = np.linalg.norm(vectors, axis=1)
        is_own, upright = lengths == 0, (vectors[:, 2] / np.maximum(lengths, 1)) ** 2
        pi = (1 - upright) * np.exp((_LATTICE / np.sqrt(3) - lengths) / _DECAY)
        bonds = np.array([pi, upright * np.exp((_SPACING - lengths) / _DECAY)]) * ~is_own
        mixing = np.random.default_rng(0).normal(0, 0.02, (orbitals, orbitals))
        mixing += mixing.T + np.diag(np.r_[1, np.full(orbitals - 1, 0.3)])
        further = np.linspace(*_FURTHER_LEVELS, orbitals // 2)
        mixing[0, 0], on_site = 1, (np.diag(np.r_[0, further, -further]), np.eye(orbitals))
        h, s = (
            np.multiply.outer(np.array(sizes) @ bonds, mixing) + np.multiply.outer(is_own, own)
            for sizes, own in zip((_HOPPINGS, _OVERLAPS), on_site, strict=True)
        )
        return cls(atoms, i, j, shifts, (h, s))

    @property
    def orbitals(self) -> int:
        return len(self.atoms) * self.blocks[0].shape[1]

    def matrices(self) -> tuple[Matrix, Matrix]:
        layout = Layout(self.atoms, block_size=self.blocks[0].shape[1])
        own = slice(layout.rank, None, layout.ranks)
        h, s = (Matrix.from_blocks(layout, self.i[own], self.j[own], self.shifts[own], b[own]) for b in self.blocks)
        return h, s

    def at(self, k: Array) -> list[sparse.csc_array]:
        phases, start = np.exp(2j * np.pi * self.shifts @ k), self.i.searchsorted(np.arange(len(self.atoms) + 1))
        return [sparse.bsr_array((own * phases[:, None, None], self.j, start)).tocoo().tocsc() for own in self.blocks]
