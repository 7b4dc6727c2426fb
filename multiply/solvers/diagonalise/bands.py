"""H and S whole on every rank, and their states at k-points that the ranks share out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from multiply import Matrix
from multiply.primitives import BlochSums, Supercell, padded, total, unfolded, working_on
from multiply.solvers import constants
from multiply.solvers.common import checked_hermitian
from multiply.solvers.diagonalise import dense
from multiply.solvers.diagonalise.grid import Grid
from multiply.solvers.problem import Problem
from shared.base.arrays import Array, starts

_VALUES_AT_ONCE = 1 << 17


@dataclass(frozen=True, eq=False)
class Eigenstates:
    """Of one spin on a grid."""

    grid: Grid
    levels: Array  # by point, on every rank
    batches: list[tuple[slice, Array]]  # this rank's points, and their lowest vectors


class Bands:
    """Of one spin, or of two with the same S."""

    def __init__(self, problems: list[Problem]) -> None:
        self._problems, first = problems, problems[0]
        self.layout, self.orbitals, self.spins = first.h.layout, first.orbitals, len(problems)
        self._s = BlochSums(checked_hermitian("S", first.s))
        self._h = [BlochSums(checked_hermitian("H", problem.h)) for problem in problems]
        self.axes = np.logical_or.reduce([sums.axes for sums in (self._s, *self._h)])
        self.is_real = all(sums.is_real for sums in (self._s, *self._h))
        self._least = max(constants.DEPENDENT, constants.DEPENDENT_ROUNDINGS * float(np.finfo(first.s.dtype).eps))
        self.inverse_size = 0.0  # the most that this rank has met

    def _own_batches(self, count: int) -> list[slice]:
        """Of so many points. The shares are rounded up, so that a single point goes to rank 0."""
        first, end = (-(-count * rank // self.layout.ranks) for rank in (self.layout.rank, self.layout.rank + 1))
        step = max(_VALUES_AT_ONCE // self.orbitals**2, 1)
        return [slice(start, min(start + step, end)) for start in range(first, end, step)]

    def _at(self, sums: BlochSums, points: Array) -> Array:
        return sums.at(points, real=self.is_real and not (2 * points[:, self.axes] % 1).any())

    def _solved(self, spin: int, points: Array, kept: int) -> tuple[Array, list[tuple[slice, Array]]]:
        levels, batches = np.zeros((len(points), self.orbitals)), []
        with working_on(self.layout, len(points)):
            for own in self._own_batches(len(points)):
                h, s = self._at(self._h[spin], points[own]), self._at(self._s, points[own])
                levels[own], vectors, inverse_size = dense.states(h, s, self._least, kept > 0)
                del h, s
                self.inverse_size = max(self.inverse_size, inverse_size)
                batches.append((own, vectors[:, :kept].copy() if kept < self.orbitals else vectors))
        return total(self.layout, levels), batches

    def levels(self, points: Array) -> Array:
        """By spin, point and level, on every rank."""
        return np.array([self._solved(spin, points, 0)[0] for spin in range(self.spins)])

    def eigenstates(self, grid: Grid, kept: int) -> list[Eigenstates]:
        """By spin, with so many of the lowest vectors at each point."""
        return [Eigenstates(grid, *self._solved(spin, grid.points, kept)) for spin in range(self.spins)]

    def populations(self, states: Eigenstates, occupations: Array) -> Array:
        """Mulliken's, by point and atom."""
        first = starts(self._problems[0].h.row_sizes)[:-1]
        result = np.zeros((len(occupations), len(first)))
        with working_on(self.layout, 0):
            for own, vectors in states.batches:
                shares = (vectors.conj() * (vectors @ self._at(self._s, states.grid.points[own]))).real
                by_orbital = (occupations[own, None, : shares.shape[1]] @ shares)[:, 0]
                result[own] = np.add.reduceat(by_orbital, first, axis=1)
        return total(self.layout, result)

    def matrix(self, spin: int, states: Eigenstates, weights: Array, threshold: float) -> Matrix:
        """Σ weight·c·cᴴ, by point and level, on H's and S's blocks and on any that pass the threshold."""
        problem, grid, patterns = self._problems[spin], states.grid, [self._s, self._h[spin]]
        cells = tuple(np.arange(count) for count in grid.counts)
        if threshold == np.inf:
            cells = tuple(map(np.unique, (np.concatenate([sums.images for sums in patterns]) % grid.counts).T))

        def matrices() -> Iterator[tuple[slice, Array]]:
            for own, vectors in states.batches:
                yield own, dense.weighted_sums(vectors, weights[own])

        is_shared = len(grid.points) > 1
        with working_on(self.layout, 0):
            stack = grid.cell_sums(matrices(), cells, self.orbitals) if is_shared or states.batches else None
        if stack is not None and is_shared:
            stack = total(self.layout, stack)
        atoms = self.layout.primary if is_shared else np.arange(len(self.layout))
        supercell = None if stack is None else Supercell(grid.counts, self.axes, cells, stack)
        matrix = unfolded(problem.h, supercell, atoms, threshold, patterns, problem.dtype)
        return padded(matrix, problem.h, problem.s) if self.axes.any() else matrix
