"""H and S as functions of k, and the states that have been found of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from multiply.layout import distribution_of
from multiply.matrix import stored_of
from multiply.solvers.common import checked_hermitian
from multiply.solvers.diagonalise import constants
from multiply.solvers.problem import Problem
from multiply.spectral.bloch import BlochSums
from multiply.spectral.grid import Grid
from shared.base.arrays import Array


class Pencil:
    """The lists have H for each spin, and then S."""

    def __init__(self, problems: list[Problem]) -> None:
        first = problems[0]
        self.layout, self.orbitals, self.spins = first.h.layout, first.orbitals, len(problems)
        self.team, self.blocking = distribution_of(self.layout).team, stored_of(first.h).pattern.rows
        distribution_of(self.layout).directory.whole()  # which is little beside a dense matrix
        self.sizes = np.asarray(self.blocking.sizes)
        s = checked_hermitian("S", first.s)
        self._stored = [stored_of(own) for own in (*(checked_hermitian("H", each.h) for each in problems), s)]
        self.own_rows = [BlochSums(stored, is_whole=False) for stored in self._stored]
        self.images = np.concatenate(self.team.share(np.concatenate([sums.images for sums in self.own_rows])))
        self.axes = np.abs(self.images).max(axis=0, initial=0) > 0  # along which anything depends on k
        self.is_real = all(sums.is_real for sums in self.own_rows)
        self.least = max(constants.DEPENDENT, constants.DEPENDENT_ROUNDINGS * float(np.finfo(first.s.dtype).eps))
        self.inverse_size = 0.0  # the most that this rank has met

    @cached_property
    def whole(self) -> list[BlochSums]:
        """It is collective when it is first asked for."""
        return self.own_rows if self.team.size == 1 else [BlochSums(stored) for stored in self._stored]

    @cached_property
    def owners(self) -> Array:
        """The rank of each orbital."""
        return self.blocking.domain.owner_at(self.blocking.places(np.arange(len(self.sizes)))).repeat(self.sizes)

    def is_real_at(self, points: Array) -> bool:
        return self.is_real and not (2 * points[:, self.axes] % 1).any()

    def dtype_at(self, points: Array) -> np.dtype:
        return np.dtype(float if self.is_real_at(points) else complex)


class Engine(Protocol):
    """A way to share the k-points out. All its methods are collective."""

    def solved(self, points: Array, kept: int) -> tuple[Array, list[dict[int, Array]]]:
        """Returns the levels by spin, point and level, on every rank; and what this rank holds of each spin's vectors.

        So many of the lowest vectors are wanted.
        """

    def populations(self, states: "Eigenstates", occupations: Array) -> Array:
        """Returns this rank's terms of Mulliken's populations, by point and orbital."""

    def cell_sums(self, states: "Eigenstates", weights: Array, cells: tuple[Array, ...]) -> Array:
        """Returns this rank's rows of Σ weight·c·cᴴ, over points and levels, for each of these cells."""


@dataclass(frozen=True, eq=False)
class Eigenstates:
    """The states of one spin on a grid."""

    engine: Engine
    spin: int
    grid: Grid
    levels: Array  # by point, on every rank
    vectors: dict[int, Array]  # by the first of their points, in the engine's own layout
