"""What is asked of a solver, for one spin, and how near an answer must come."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from multiply import InputError, Matrix
from multiply.primitives import trace_products
from multiply.solvers import constants
from multiply.solvers.progress import Progress
from multiply.spectral.spectrum import Filling


@dataclass(frozen=True)
class Errors:
    energy: float  # for each atom
    charge: float  # of the worst atom

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(self.energy + other.energy, self.charge + other.charge)

    def over(self, goal: "Errors") -> float:
        """Returns at most 1 if the goal is met."""
        if math.isnan(self.energy + self.charge):
            return math.inf
        return max(self.energy / goal.energy, self.charge / goal.charge)


def sizes_of(h: Matrix, s: Matrix) -> tuple[float, float, float]:
    """The last three fields of a `Problem`."""
    of_h, of_s, of_both = trace_products((h, h), (s, s), (h, s)).tolist()
    for name, square in (("H", of_h), ("S", of_s)):
        if not 0 < square < math.inf:
            raise InputError(f"{name} is zero or not finite")
    return math.sqrt(of_h), math.sqrt(of_s), of_both / of_s


@dataclass(frozen=True, eq=False)
class Problem:
    h: Matrix  # on atoms, like S
    s: Matrix
    filling: Filling
    electrons_per_state: int
    progress: Progress
    norm: float  # of H
    overlap_norm: float
    mean_level: float  # the c for which H − c·S is least

    def with_matrices(self, h: Matrix, s: Matrix) -> Self:
        norm, overlap_norm, mean_level = sizes_of(h, s)
        return replace(self, h=h, s=s, norm=norm, overlap_norm=overlap_norm, mean_level=mean_level)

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
