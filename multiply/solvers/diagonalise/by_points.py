"""Many k-points: every rank holds H and S whole, and solves its share of the points with LAPACK."""

from collections.abc import Iterator

import numpy as np

from multiply.primitives import working_on
from multiply.solvers.diagonalise import constants, dense
from multiply.solvers.diagonalise.pencil import Eigenstates, Pencil
from shared.base.arrays import Array


def _batches(states: Eigenstates) -> Iterator[tuple[slice, Array]]:
    return ((slice(first, first + len(vectors)), vectors) for first, vectors in states.vectors.items())


class ByPoints:
    def __init__(self, pencil: Pencil) -> None:
        self._pencil, self._team, self._whole = pencil, pencil.team, pencil.whole

    def _own_batches(self, count: int) -> list[slice]:
        first, end = (-(-count * rank // self._team.size) for rank in (self._team.rank, self._team.rank + 1))
        step = max(constants.VALUES_AT_ONCE // self._pencil.orbitals**2, 1)
        return [slice(start, min(start + step, end)) for start in range(first, end, step)]

    def _at(self, matrix: int, points: Array) -> Array:
        return self._whole[matrix].at(points, real=self._pencil.is_real_at(points))

    def solved(self, points: Array, kept: int) -> tuple[Array, list[dict[int, Array]]]:
        pencil = self._pencil
        levels = np.zeros((pencil.spins, len(points), pencil.orbitals))
        vectors: list[dict[int, Array]] = [{} for _ in range(pencil.spins)]
        with working_on(pencil.layout, pencil.spins * len(points)):
            for spin in range(pencil.spins):
                for own in self._own_batches(len(points)):
                    found = dense.states(self._at(spin, points[own]), self._at(-1, points[own]), pencil.least, kept)
                    levels[spin, own], vectors[spin][own.start] = found.levels, found.vectors
                    pencil.inverse_size = max(pencil.inverse_size, found.inverse_size)
        return self._team.reduce(levels), vectors

    def populations(self, states: Eigenstates, occupations: Array) -> Array:
        result = np.zeros(occupations.shape)
        with working_on(self._pencil.layout, 0):
            for own, vectors in _batches(states):
                shares = (vectors.conj() * (vectors @ self._at(-1, states.grid.points[own]))).real
                result[own] = (occupations[own, None, : shares.shape[1]] @ shares)[:, 0]
        return result

    def cell_sums(self, states: Eigenstates, weights: Array, cells: tuple[Array, ...]) -> Array:
        pencil, team = self._pencil, self._team
        with working_on(pencil.layout, 0):
            matrices = ((own, dense.weighted_sums(vectors, weights[own])) for own, vectors in _batches(states))
            stack = states.grid.cell_sums(matrices, cells, (pencil.orbitals, pencil.orbitals))
        return stack if team.size == 1 else team.reduce(stack).compress(pencil.owners == team.rank, axis=1)
