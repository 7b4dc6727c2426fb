"""Few k-points, or large matrices: groups of ranks take a spin and a point each, in rounds.

The owners of the rows form H(k) and S(k), and get K(k) back. A group of one rank solves with LAPACK.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from multiply.primitives import working_on
from multiply.solvers.diagonalise import dense, library, scalapack
from multiply.solvers.diagonalise.dense import States
from multiply.solvers.diagonalise.pencil import Eigenstates, Pencil
from multiply.spectral.block_cyclic import Groups
from shared.base.arrays import Array


class _Solver(Protocol):
    def states(self, h: Array, s: Array, least: float, kept: int) -> States: ...

    def weighted_sum(self, vectors: Array, weights: Array) -> Array: ...


class _Lapack:
    def states(self, h: Array, s: Array, least: float, kept: int) -> States:
        return dense.states(h[None], s[None], least, kept)

    def weighted_sum(self, vectors: Array, weights: Array) -> Array:
        return dense.weighted_sums(vectors, weights[None])[0]


class ByGroups:
    def __init__(self, pencil: Pencil, members: int) -> None:
        self._pencil, self._team, self._groups = pencil, pencil.team, Groups(pencil.team, pencil.owners, members)

    def _rounds(self, points: Array) -> list[list[tuple[int, int]]]:
        """Returns the spin and the point of each group, by round."""
        tasks, count = list(itertools.product(range(self._pencil.spins), range(len(points)))), self._groups.count
        return [tasks[first : first + count] for first in range(0, len(tasks), count)]

    @contextlib.contextmanager
    def _solver(self) -> Iterator[_Solver]:
        """An idle rank gets one that it never uses."""
        groups, team = self._groups, self._team
        with contextlib.ExitStack() as stack:
            stack.enter_context(team.deferring_if_not_yet())
            solver: _Solver = _Lapack()
            if groups.layout.members > 1:
                team.meet()
                comm, routines = team.comm.Split(groups.number), library.found()
                stack.callback(comm.Free)
                if routines and groups.number < groups.count:
                    solver = stack.enter_context(scalapack.on_grid(routines, comm, groups.layout))
            yield solver

    def _own_rows(self, matrix: int, point: Array, dtype: np.dtype) -> Array:
        return self._pencil.own_rows[matrix].at(point[None], real=dtype.kind != "c")[0]

    def solved(self, points: Array, kept: int) -> tuple[Array, list[dict[int, Array]]]:
        pencil, groups, dtype = self._pencil, self._groups, self._pencil.dtype_at(points)
        levels = np.zeros((pencil.spins, len(points), pencil.orbitals))
        vectors: list[dict[int, Array]] = [{} for _ in range(pencil.spins)]
        with self._solver() as solver:
            for tasks in self._rounds(points):
                h = groups.scattered((self._own_rows(spin, points[k], dtype) for spin, k in tasks), len(tasks), dtype)
                s = groups.scattered((self._own_rows(-1, points[k], dtype) for _, k in tasks), len(tasks), dtype)
                self._team.meet()  # ScaLAPACK's waits cannot be left
                with working_on(pencil.layout, len(tasks)):
                    for spin, k in tasks[groups.number :][:1]:
                        found = solver.states(h, s, pencil.least, kept)
                        levels[spin, k], vectors[spin][k] = found.levels[0] * (groups.member == 0), found.vectors
                        pencil.inverse_size = max(pencil.inverse_size, found.inverse_size)
                del h, s
        return self._team.reduce(levels), vectors

    def _matrices(self, solver: _Solver, states: Eigenstates, weights: Array) -> Iterator[tuple[slice, Array]]:
        """Yields each point in turn, with this rank's rows of Σ weight·c·cᴴ there."""
        groups, dtype = self._groups, self._pencil.dtype_at(states.grid.points)
        for tasks in self._rounds(states.grid.points):
            wanted = [spin == states.spin for spin, _ in tasks]
            if not any(wanted):
                continue
            self._team.meet()
            with working_on(self._pencil.layout, 0):
                own = [k for spin, k in tasks[groups.number :][:1] if spin == states.spin]
                parts = [solver.weighted_sum(states.vectors[k], weights[k]) for k in own]
            first = wanted.index(True)
            arrived = groups.gathered(parts, range(first, first + sum(wanted)), dtype)
            for (_, k), own_rows in zip(itertools.compress(tasks, wanted), arrived, strict=True):
                yield slice(k, k + 1), own_rows[None]

    def populations(self, states: Eigenstates, occupations: Array) -> Array:
        result, points = np.zeros(occupations.shape), states.grid.points
        with self._solver() as solver:
            for point, k in self._matrices(solver, states, occupations):
                s = self._own_rows(-1, points[point][0], k.dtype)
                result[point, self._pencil.owners == self._team.rank] = np.einsum("ab,ab->a", k[0], s.conj()).real
        return result

    def cell_sums(self, states: Eigenstates, weights: Array, cells: tuple[Array, ...]) -> Array:
        shape = int((self._pencil.owners == self._team.rank).sum()), self._pencil.orbitals
        with self._solver() as solver:
            return states.grid.cell_sums(self._matrices(solver, states, weights), cells, shape)
