"""What is asked of a solver, for one spin, and how near an answer must come."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from multiply import Matrix
from multiply.solvers import constants
from multiply.solvers.common import checked_norm
from multiply.solvers.progress import Progress


@dataclass(frozen=True)
class Filling:
    """The number of occupied states, or else the chemical potential."""

    states: float | None
    chemical_potential: float | None = None
    temperature: float = 0.0


@dataclass(frozen=True)
class Errors:
    energy: float  # for each atom
    charge: float  # of the worst atom

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(self.energy + other.energy, self.charge + other.charge)

    def over(self, goal: "Errors") -> float:
        """At most 1 if the goal is met."""
        if math.isnan(self.energy + self.charge):
            return math.inf
        return max(self.energy / goal.energy, self.charge / goal.charge)


@dataclass(frozen=True, eq=False)
class Problem:
    h: Matrix  # on atoms, like S
    s: Matrix
    filling: Filling
    electrons_per_state: int
    progress: Progress
    norm: float  # of H
    overlap_norm: float

    def with_matrices(self, h: Matrix, s: Matrix) -> Self:
        return replace(self, h=h, s=s, norm=checked_norm("H", h), overlap_norm=checked_norm("S", s))

    @cached_property
    def orbitals(self) -> int:
        return self.h.shape[0]

    @property
    def atoms(self) -> int:
        return len(self.h.layout)

    @property
    def scale(self) -> float:
        """A typical energy, by which accuracies become pure numbers."""
        return self.norm / math.sqrt(self.orbitals)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.h.dtype, self.s.dtype)

    def goal(self, accuracy: float) -> Errors:
        """The accuracy, with the error in the charges that goes with it."""
        share = accuracy / self.scale
        tighter = math.sqrt(share / constants.CHEMICAL_SHARES[0])
        looser = max(share / constants.CHEMICAL_SHARES[1], accuracy / constants.CHEMICAL_IN_EV, 1)
        return Errors(accuracy, constants.CHARGE * min(tighter, looser))

    def rounding(self, dtype: np.dtype, density_size: float, factor_size: float, resolution: float) -> Errors:
        """What rounding H, S and K to a dtype does.

        The sizes are the longest rows of K and of an inverse factor of S. `resolution` is the gap, or 4·kT.
        """
        unit = self.electrons_per_state * float(np.finfo(dtype).eps)
        energy = constants.ENERGY_ROUNDING * density_size * self.scale * math.sqrt(self.orbitals / self.atoms)
        charge = constants.CHARGE_ROUNDING * (factor_size**2 + self.scale / resolution)
        return Errors(unit * energy, unit * charge)
