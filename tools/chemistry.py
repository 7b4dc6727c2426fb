"""Real Hamiltonians of molecules, for benchmarks and tests, with their exact answers from diagonalising."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from ase import Atoms, units
from ase.build import bulk
from ase.neighborlist import neighbor_list
from scipy import sparse

from multiply import Layout, Matrix
from multiply.layout import distribution_of
from multiply.matrix import stored_of, wrapped
from multiply.storage import inputs
from shared.base.arrays import Array, starts
from shared.base.errors import InputError
from shared.base.output import PathLike
from shared.blocks import Blocks


class Exact(NamedTuple):
    energy: float
    populations: Array
    levels: Array
    vectors: Array


@dataclass(frozen=True, eq=False)
class Molecule:
    """Dense H and S, in hartree."""

    atoms: Atoms
    sizes: Array
    h: Array
    s: Array
    electrons: int

    @classmethod
    def read(cls, path: PathLike) -> "Molecule":
        """An .npz file with `numbers`, `positions`, `sizes`, `electrons`, and CSR parts of H's and S's upper halves."""
        with np.load(path) as file:
            upper = (
                sparse.csr_array(tuple(file[f"{name}_{part}"] for part in ("data", "indices", "indptr")))
                for name in "HS"
            )
            h, s = ((half + sparse.triu(half, 1).T).toarray() for half in upper)
            return cls(
                Atoms(numbers=file["numbers"], positions=file["positions"]), file["sizes"], h, s, int(file["electrons"])
            )

    @classmethod
    def by_tight_binding(cls, atoms: Atoms) -> "Molecule":
        """GFN2-xTB, roughly self-consistent. tblite gives only H's core, so H is rebuilt from the states."""
        try:
            from tblite.interface import Calculator
        except ImportError:
            raise InputError("this needs tblite, which the bench extra brings") from None
        calculator = Calculator("GFN2-xTB", atoms.numbers, atoms.positions / units.Bohr)
        for setting in (("save-integrals", 1), ("verbosity", 0), ("accuracy", 300)):
            calculator.set(*setting)
        result = calculator.singlepoint()
        s = result.get("overlap-matrix")
        states = s @ result.get("orbital-coefficients")
        h = (states * result.get("orbital-energies")) @ states.T
        sizes = np.bincount(calculator.get("shell-map")[calculator.get("orbital-map")])
        h, s = (np.where(np.abs(m + m.T) > 1e-10, (m + m.T) / 2, 0) for m in (h, s))
        return cls(atoms, sizes, h, s, round(result.get("orbital-occupations").sum()))

    def matrices(self, **options: Any) -> tuple[Matrix, Matrix]:
        layout = Layout(self.atoms, block_size=self.sizes, **options)
        return Matrix.from_scipy(layout, self.h), Matrix.from_scipy(layout, self.s)

    def diagonalised(self) -> tuple[Array, Array, Array]:
        """The levels, the states and K."""
        levels, vectors = scipy.linalg.eigh(self.h, self.s)
        occupied = vectors[:, : self.electrons // 2]
        return levels, vectors, occupied @ occupied.conj().T

    @cached_property
    def exact(self) -> Exact:
        levels, vectors, k = self.diagonalised()
        populations = 2 * np.add.reduceat((k * self.s.T).sum(axis=1).real, starts(self.sizes)[:-1])
        return Exact(2 * levels[: self.electrons // 2].sum(), populations, levels, vectors)


def periodic_matrices(path: PathLike, **options: Any) -> tuple[Matrix, Matrix]:
    """H and S from an .npz file with the atoms, their `sizes`, and one triangle of blocks `i`, `j`, `shift`."""
    with np.load(path) as file:
        atoms, sizes = Atoms(file["numbers"], file["positions"], cell=file["cell"], pbc=True), file["sizes"]
        i, j, shift, values = file["i"], file["j"], file["shift"].astype(np.int64), (file["H"], file["S"])
    cell, layout = Layout(atoms, block_size=sizes), Layout(atoms, block_size=sizes, **options)
    halves = np.repeat(np.where((i == j) & ~shift.any(axis=1), 0.5, 1), sizes[i] * sizes[j])

    def whole(triangle: Array) -> Matrix:
        blocks = (
            Blocks(i, j, shift, triangle * halves, sizes, sizes) if cell.rank == 0 else Blocks.none(sizes, sizes, float)
        )
        half = wrapped(cell, inputs.from_list(distribution_of(cell), blocks))
        both = distribution_of(cell).team.share(stored_of(half + half.H).blocks())
        return wrapped(layout, inputs.repeated(distribution_of(layout), Blocks.joined(both)))

    return whole(values[0]), whole(values[1])


def crystallite(element: str, count: int) -> Atoms:
    """A ball of about so many atoms of diamond or silicon, and the hydrogens that cap it."""
    lattice, bond = {"C": (3.567, 1.09), "Si": (5.43, 1.48)}[element]
    block = bulk(element, "diamond", a=lattice, cubic=True).repeat(int((count / 4) ** (1 / 3)) + 3)
    distance = np.linalg.norm(block.positions - block.cell.sum(axis=0) / 2 - 0.1, axis=1)
    kept = np.isin(np.arange(len(block)), np.argsort(distance)[:count])
    i, j, bonds = neighbor_list("ijD", block, 0.45 * lattice)
    for _ in range(5):  # shed loose atoms, and fill the hollows where caps would clash
        neighbours = np.bincount(i[kept[j]], minlength=len(block))
        kept = (kept & (neighbours > 1)) | (neighbours > 2)
    cut = kept[i] & ~kept[j]
    caps = block.positions[i[cut]] + bond * bonds[cut] / np.linalg.norm(bonds[cut], axis=1, keepdims=True)
    return Atoms([element] * kept.sum() + ["H"] * len(caps), np.concatenate([block.positions[kept], caps]))
