"""Non-orthogonal sp tight binding with forces and stress, in eV and Å. Every rank holds the whole model.

The hoppings are Harrison's universal ones, doi:10.1103/PhysRevB.20.2420, with a smooth tail. The overlap is in
proportion to them, and a pair potential holds the atoms apart. That is enough to test forces and dynamics.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from ase import Atoms, units
from ase.build import bulk
from ase.neighborlist import neighbor_list

from multiply import EntryMap, Layout, Matrix
from multiply.solvers import Density, density_matrix
from shared.base.arrays import Array

_HARRISON = 7.62 * np.array([-1.40, 1.84, 3.24, -0.81])  # ssσ, spσ, ppσ and ppπ, in eV·Å²
_OVERLAP = -0.03  # over the hopping
_ELEMENTS = {8: (6, -20.0, -6.0), 12: (2, 1.0, 6.0), 14: (4, -5.25, 1.2)}  # electrons; the s and p levels
_STEP = 1e-5  # Å, for the derivatives of the blocks


class Material(NamedTuple):
    formula: str
    structure: str
    lattice_constant: float
    tail: tuple[float, float]  # where the bonds begin to fade, and where they end
    strength: float  # of the hoppings, over Harrison's
    repulsion: float  # in eV·Å⁶
    splitting: float = 0.0  # by which the levels of every other atom are raised, which widens the gap

    def crystal(self, repeat: int, rattle: float = 0.02) -> Atoms:
        atoms = bulk(self.formula, self.structure, a=self.lattice_constant, cubic=True).repeat(repeat)
        atoms.rattle(rattle, seed=1)
        return atoms


SILICON = Material("Si", "diamond", 5.43, (3.0, 3.5), 0.75, 400)
MAGNESIA = Material("MgO", "rocksalt", 4.21, (2.4, 2.8), 0.4, 90)


class Derivatives(NamedTuple):
    energy: float
    forces: Array
    stress: Array


class TightBinding:
    def __init__(self, material: Material, atoms: Atoms, gamma: bool = True) -> None:
        self._material, self.atoms = material, atoms
        self._i, self._j, self._shifts, self._bonds = neighbor_list("ijSD", atoms, material.tail[1])
        table = np.array([_ELEMENTS[number] for number in atoms.numbers])
        self.electrons, levels = table[:, 0].sum(), table[:, [1, 2, 2, 2]].ravel()
        levels += material.splitting * (np.arange(len(atoms)) % 2).repeat(4)
        hoppings, self._repulsion = self._terms(self._bonds)
        self._h, self._s = np.r_[hoppings.ravel(), levels], np.r_[_OVERLAP * hoppings.ravel(), np.ones_like(levels)]

        within, diagonal = np.indices((4, 4)).reshape(2, -1), np.arange(len(levels))
        self._rows, self._columns = (
            np.r_[(4 * atom[:, None] + own).ravel(), diagonal]
            for atom, own in zip((self._i, self._j), within, strict=True)
        )
        self._images = np.pad(self._shifts.repeat(16, axis=0), ((0, len(levels)), (0, 0))) * (not gamma)
        self._layout = Layout(atoms, block_size=4, gamma=gamma)
        self._entries = EntryMap(self._layout, self._rows, self._columns, self._images)

    def _terms(self, bonds: Array) -> tuple[Array, Array]:
        """The block of H and the pair potential, by bond."""
        material, lengths = self._material, np.linalg.norm(bonds, axis=1)
        fading = np.cos(np.pi / 2 * np.interp(lengths, material.tail, (0, 1))) ** 2
        (ss, sp, sigma, pi), cosines = material.strength * _HARRISON, bonds / lengths[:, None]
        blocks = np.full((len(bonds), 4, 4), ss)
        blocks[:, 0, 1:], blocks[:, 1:, 0] = sp * cosines, -sp * cosines
        blocks[:, 1:, 1:] = pi * np.eye(3) + (sigma - pi) * np.einsum("ba,bc->bac", cosines, cosines)
        return blocks * (fading / lengths**2)[:, None, None], material.repulsion * fading / lengths**6

    def matrices(self) -> tuple[Matrix, Matrix]:
        entries, own = self._entries, slice(self._layout.rank, None, self._layout.ranks)
        if self._layout.ranks > 1:  # every rank reads all entries, but only one may give each
            entries = EntryMap(self._layout, self._rows[own], self._columns[own], self._images[own])
        return entries.matrix(self._h[own]), entries.matrix(self._s[own])

    def _derivatives(self, band_energy: float, k: Array, w: Array) -> Derivatives:
        """K and W are given at the entries."""
        weights = 2 * (k - _OVERLAP * w)[: 16 * len(self._bonds)].reshape(-1, 4, 4)

        def by_bond(move: Array) -> Array:
            blocks, repulsion = self._terms(self._bonds + move)
            return (weights * blocks).sum(axis=(1, 2)) + repulsion / 2

        gradients = np.transpose([(by_bond(move) - by_bond(-move)) / (2 * _STEP) for move in _STEP * np.eye(3)])
        forces = np.zeros((len(self.atoms), 3))
        np.add.at(forces, self._i, gradients)
        np.subtract.at(forces, self._j, gradients)
        stress = self._bonds.T @ gradients / self.atoms.get_volume()
        return Derivatives(band_energy + self._repulsion.sum() / 2, forces, stress)

    def solve(self, **options: Any) -> Density:
        return density_matrix(*self.matrices(), self.electrons, **options)

    def derivatives(self, density: Density) -> Derivatives:
        k, w = (self._entries.values(matrix) for matrix in (density.matrix, density.energy_weighted()))
        return self._derivatives(density.energy + density.entropy_term, k, w)

    def by_lapack(self, points_by_axis: int = 1) -> Derivatives:
        """Solves on a k-grid through Γ, with none of the solver's code."""
        size, full = 4 * len(self.atoms), round(self.electrons / 2)
        points = np.indices((points_by_axis,) * 3).reshape(3, -1).T / points_by_axis
        energy, k, w = 0.0, np.zeros(len(self._h)), np.zeros(len(self._h))
        for point in points:
            phases = np.exp(2j * np.pi * self._images @ point) if point.any() else np.ones(len(self._h))
            h, s = np.zeros((2, size, size), phases.dtype)
            np.add.at(h, (self._rows, self._columns), phases * self._h)
            np.add.at(s, (self._rows, self._columns), phases * self._s)
            levels, states = (part[..., :full] for part in scipy.linalg.eigh(h, s))
            energy += 2 * levels.sum()
            k += ((states @ states.conj().T)[self._rows, self._columns] / phases).real
            w += ((states * levels @ states.conj().T)[self._rows, self._columns] / phases).real
        return self._derivatives(energy / len(points), k / len(points), w / len(points))


class Follower:
    """Gives the derivatives at each step of dynamics. Each solve starts from the last, unless it is cold."""

    def __init__(self, is_cold: bool = False, **options: Any) -> None:
        self._is_cold, self._options = is_cold, options
        self._last: Density | None = None

    def __call__(self, model: TightBinding) -> Derivatives:
        density = model.solve(start=self._last, **self._options)
        self._last = None if self._is_cold else density
        return model.derivatives(density)


def verlet(
    material: Material, atoms: Atoms, derivatives: Callable[[TightBinding], Derivatives], femtoseconds: float = 1
) -> Iterator[tuple[TightBinding, Derivatives, float]]:
    """Steps at constant energy, with the total energy. The first velocities are those of 600 K."""
    atoms, masses, step = atoms.copy(), atoms.get_masses()[:, None], femtoseconds * units.fs
    velocities = np.random.default_rng(0).normal(size=(len(atoms), 3)) * np.sqrt(600 * units.kB / masses)
    while True:
        found = derivatives(model := TightBinding(material, atoms.copy()))
        kick = step * found.forces / masses
        yield model, found, found.energy + float((masses * (velocities + kick / 2) ** 2).sum()) / 2
        velocities += kick
        atoms.positions += step * velocities
