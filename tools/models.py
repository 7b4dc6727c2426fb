"""Seeded tight-binding models, with their exact answers from a k-grid. The answers use nothing of `multiply`."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list
from numpy.typing import ArrayLike, DTypeLike
from scipy import linalg, optimize, special

from multiply import Layout, Matrix
from shared.base.arrays import Array, starts

Cells = dict[tuple[int, ...], Array]  # a dense matrix for each cell shift
Bond = Callable[[int, int, float], ArrayLike]

_VALUES_AT_ONCE = 1 << 22
_MOST_POINTS = 300_000


class Answer(NamedTuple):
    """The answer for one cell, with two electrons in each state."""

    energy: float
    entropy_term: float
    populations: Array
    chemical_potential: float


def _product(left: Cells, right: Cells) -> Cells:
    result: Cells = {}
    for (first, a), (second, b) in itertools.product(left.items(), right.items()):
        shift = tuple(np.add(first, second).tolist())
        result[shift] = result.get(shift, 0) + a @ b
    return result


def _adjoint(cells: Cells) -> Cells:
    return {tuple(-n for n in shift): matrix.conj().T for shift, matrix in cells.items()}


@dataclass(frozen=True, eq=False)
class Model:
    """H, in hartree, and S for one cell."""

    atoms: Atoms
    sizes: Array
    h: Cells
    s: Cells
    electrons: float

    def in_basis(self, change: Cells) -> "Model":
        """BᴴHB and BᴴSB, which have the same levels."""
        h, s = (_product(_adjoint(change), _product(cells, change)) for cells in (self.h, self.s))
        return replace(self, h=h, s=s)

    def matrices(self, repeat: tuple[int, ...] = (1, 1, 1), dtype: DTypeLike | None = None) -> tuple[Matrix, Matrix]:
        """H and S of a supercell, on all ranks."""
        layout = Layout(self.atoms.repeat(repeat), block_size=np.tile(self.sizes, math.prod(repeat)))
        h, s = (self._matrix(layout, cells, repeat) for cells in (self.h, self.s))
        return (h, s) if dtype is None else (h.astype(dtype), s.astype(dtype))

    def _matrix(self, layout: Layout, cells: Cells, repeat: tuple[int, ...]) -> Matrix:
        first, count, origins = starts(self.sizes), len(self.sizes), np.indices(repeat).reshape(3, -1).T
        names, blocks = [np.empty((0, 5), np.int64)], []
        for shift, matrix in list(cells.items())[layout.rank :: layout.ranks]:
            is_present = np.add.reduceat(np.add.reduceat(np.abs(matrix), first[:-1]), first[:-1], axis=1) > 0
            outer, inner = np.divmod(origins + shift, repeat)
            reached = np.ravel_multi_index(tuple(inner.T), repeat)
            for i, j in np.argwhere(is_present):
                names.append(np.column_stack([count * np.arange(len(origins)) + i, count * reached + j, outer]))
                blocks += [matrix[first[i] : first[i + 1], first[j] : first[j + 1]]] * len(origins)
        joined = np.concatenate(names)
        return Matrix.from_blocks(layout, joined[:, 0], joined[:, 1], joined[:, 2:], blocks)

    @cached_property
    def _stacked(self) -> list[tuple[Array, Array]]:
        return [(np.transpose(list(cells)), np.array(list(cells.values()))) for cells in (self.h, self.s)]

    def at(self, points: Array) -> list[Array]:
        """H and S, by point."""
        return [np.tensordot(np.exp(2j * np.pi * points @ shifts), values, 1) for shifts, values in self._stacked]

    def _states(self, points: Array) -> tuple[Array, Array]:
        """Returns the levels at each point, and each state's Mulliken share on each atom."""
        levels, shares = [], []
        for part in np.array_split(points, math.ceil(len(points) * self.sizes.sum() ** 2 / _VALUES_AT_ONCE)):
            h, s = self.at(part)
            inverse = np.linalg.inv(np.linalg.cholesky(s))
            values, vectors = np.linalg.eigh(inverse @ h @ inverse.conj().mT)
            states = inverse.conj().mT @ vectors
            levels.append(values)
            shares.append(np.add.reduceat((states.conj() * (s @ states)).real, starts(self.sizes)[:-1], axis=1))
        return np.concatenate(levels), np.concatenate(shares)

    def grid(self, spacing: float) -> Array:
        """Returns points as fine as for a supercell that is `spacing` Å across, and off the symmetric points."""
        counts = np.where(self.atoms.pbc, np.ceil(spacing / np.maximum(self.atoms.cell.lengths(), 1)), 1).astype(int)
        return (np.indices(tuple(counts)).reshape(3, -1).T + 0.25 * self.atoms.pbc) / counts

    def answer_on(self, points: Array, temperature: float, chemical_potential: float | None = None) -> Answer:
        levels, shares = self._states(points)
        weight, mu = 2 / len(points), chemical_potential
        if not temperature:
            full = round(self.electrons / 2)
            occupations = np.broadcast_to(np.arange(levels.shape[1]) < full, levels.shape).astype(float)
            mu = (levels[:, full - 1].max() + levels[:, full].min()) / 2
        else:
            if mu is None:
                mu = optimize.brentq(
                    lambda mu: weight * special.expit((mu - levels) / temperature).sum() - self.electrons,
                    levels.min() - 40 * temperature,
                    levels.max() + 40 * temperature,
                    xtol=1e-14,
                )
            occupations = special.expit((mu - levels) / temperature)
        entropy = (special.entr(occupations) + special.entr(1 - occupations)).sum()
        populations = weight * np.einsum("kan,kn->a", shares, occupations)
        return Answer(weight * (occupations * levels).sum(), -weight * temperature * entropy, populations, mu)

    def answer(self, tolerance: float, temperature: float = 0.0, chemical_potential: float | None = None) -> Answer:
        """Refines the grid until two steps each change the energy per atom by less than the tolerance."""
        spacing, calm = 1.01 * max(self.atoms.cell.lengths()[self.atoms.pbc].max(initial=0), 15), 0
        last = self.answer_on(self.grid(spacing), temperature, chemical_potential)
        while self.atoms.pbc.any() and calm < 2:
            spacing *= 1.5
            if len(points := self.grid(spacing)) > _MOST_POINTS:
                raise RuntimeError("the reference k-grid did not converge")
            before, last = last, self.answer_on(points, temperature, chemical_potential)
            calm = calm + 1 if abs(last.energy - before.energy) < tolerance * len(self.atoms) else 0
        return last

    @cached_property
    def edges(self) -> tuple[float, float]:
        """The top of the last full band and the bottom of the next, by Nelder and Mead from a grid's best points."""
        full, axes = round(self.electrons / 2), np.eye(3)[self.atoms.pbc]
        points = self.grid(30 * (4 - len(axes)))
        levels, found = self._states(points)[0], []
        for band, sign in ((full - 1, -1), (full, 1)):

            def depth(k: Array, band: int = band, sign: int = sign) -> float:
                return sign * linalg.eigvalsh(*self.at(k @ axes), check_finite=False)[band]

            depths = sign * levels[:, band]
            least = depths.min()
            for point in points[np.argsort(depths)[: 2 * len(axes)]] @ axes.T:
                simplex = point + 0.03 * np.eye(len(axes) + 1, len(axes))
                options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 2e-6}
                least = min(least, optimize.minimize(depth, point, method="Nelder-Mead", options=options).fun)
            found.append(sign * least)
        return found[0], found[1]


def bonded(atoms: Atoms, sizes: Array, reach: float, block: Bond, dtype: DTypeLike = float) -> Cells:
    """A Hermitian matrix from `block(i, j, distance)`, which is called once for each pair within the reach."""
    first = starts(sizes)
    cells: Cells = {(0, 0, 0): np.zeros((first[-1], first[-1]), dtype)}
    for i, j, shift, distance in zip(*neighbor_list("ijSd", atoms, reach, self_interaction=True), strict=True):
        there, back = tuple(shift.tolist()), tuple((-shift).tolist())
        if (i, there) <= (j, back):
            values = np.broadcast_to(block(i, j, distance), (sizes[i], sizes[j])) / (2 if distance == 0 else 1)
            for key, row, column, part in ((there, i, j, values), (back, j, i, values.conj().T)):
                matrix = cells.setdefault(key, np.zeros_like(cells[0, 0, 0]))
                matrix[first[row] : first[row + 1], first[column] : first[column + 1]] += part
    return cells


def orthogonal(atoms: Atoms, sizes: Array, h: Cells, electrons: float) -> Model:
    return Model(atoms, sizes, h, {(0, 0, 0): np.eye(sizes.sum())}, electrons)


def dimerised_chain(displacement: float, sites: int = 10) -> Model:
    """Su, Schrieffer and Heeger's polyacetylene. Sites are 1.23 Å apart, and displaced by ±u Å in turn."""
    along = 1.23 * np.arange(sites) + displacement * (-1.0) ** np.arange(sites)
    atoms = Atoms(f"C{sites}", np.outer(along, [1, 0, 0]), cell=[1.23 * sites, 0, 0], pbc=[True, False, False])
    sizes = np.ones(sites, np.int64)
    h = bonded(atoms, sizes, 1.8, lambda i, j, distance: -0.092 + 0.15 * (distance - 1.23) if distance else 0.0)
    return orthogonal(atoms, sizes, h, sites)
