"""The states at k-points, by whichever way of sharing them out suits their number, and the matrices made of them."""

import numpy as np

from multiply import Matrix
from multiply.matrix import stored_of, wrapped
from multiply.primitives import padded
from multiply.solvers.diagonalise import constants, grouping
from multiply.solvers.diagonalise.by_groups import ByGroups
from multiply.solvers.diagonalise.by_points import ByPoints
from multiply.solvers.diagonalise.pencil import Eigenstates, Engine, Pencil
from multiply.solvers.route import Request
from multiply.spectral.grid import Grid
from multiply.spectral.unfolding import Supercell, unfolded
from shared.base.arrays import Array, starts


class Bands(Pencil):
    """The bands of one spin, or of two with the same S."""

    def __init__(self, request: Request) -> None:
        super().__init__(request.problems)
        self._problems, self._room = request.problems, request.room
        self.is_dear = self.orbitals > constants.CHEAP_ORBITALS  # so that every k-point counts

    def _engine(self, points: Array) -> Engine:
        work = grouping.Work(self.orbitals, self.spins * len(points), not self.is_real_at(points), self._room)
        members = grouping.chosen(self.layout, work).members
        return ByGroups(self, members) if members > 1 or len(points) == 1 else ByPoints(self)

    def levels(self, points: Array) -> Array:
        """Returns them by spin, point and level, on every rank."""
        return self._engine(points).solved(points, 0)[0]

    def eigenstates(self, grid: Grid, kept: int) -> list[Eigenstates]:
        """Returns them by spin, with so many of the lowest vectors at each point."""
        engine = self._engine(grid.points)
        levels, vectors = engine.solved(grid.points, kept)
        return [Eigenstates(engine, spin, grid, levels[spin], vectors[spin]) for spin in range(self.spins)]

    def populations(self, states: Eigenstates, occupations: Array) -> Array:
        """Returns Mulliken's populations, by point and atom."""
        by_orbital = states.engine.populations(states, occupations)
        return self.team.reduce(np.add.reduceat(by_orbital, starts(self.sizes)[:-1], axis=1))

    def matrix(self, states: Eigenstates, weights: Array, threshold: float | None) -> Matrix:
        """Σ weight·c·cᴴ, by point and level, on the blocks that `unfolded` takes for this threshold."""
        problem, grid = self._problems[states.spin], states.grid
        cells = tuple(np.arange(count) for count in grid.counts)
        if threshold in (np.inf, None):
            cells = tuple(map(np.unique, (self.images % grid.counts).T))
        stack = states.engine.cell_sums(states, weights, cells)
        supercell = Supercell(grid.counts, grid.offsets > 0, self.axes, cells, stack)
        patterns = [self.own_rows[-1], self.own_rows[states.spin]]
        matrix = wrapped(self.layout, unfolded(stored_of(problem.h), supercell, threshold, patterns, problem.dtype))
        return padded(matrix, problem.h, problem.s) if self.axes.any() else matrix
