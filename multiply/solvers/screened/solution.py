"""One attempt's answer, with all that a later attempt or a later solve can start from."""

import math
from dataclasses import dataclass

import numpy as np

from multiply import Matrix
from multiply.solvers.screened.basis import Filling, Orthonormal, Problem
from multiply.solvers.screened.spectrum import Spectrum


@dataclass(frozen=True)
class Errors:
    energy: float  # for each atom
    charge: float  # of the worst atom

    def over(self, goal: "Errors") -> float:
        """At most 1 if the goal is met."""
        ratio = max(self.energy / goal.energy, self.charge / goal.charge)
        return ratio if ratio == ratio else math.inf


@dataclass(frozen=True, eq=False)
class Solution:
    basis: Orthonormal
    filling: Filling
    spectrum: Spectrum
    x: Matrix
    k: Matrix  # on tiles, before its count is mended
    chemical_potential: float
    errors: Errors
    idempotency: float
    edges: tuple[float, float] | None = None  # HOMO and LUMO, which a temperature leaves unknown
    entropy: float = 0.0
    rotation_errors: Errors | None = None  # the part of the errors that is the rotation of the occupied space

    def energy_weighted(self, problem: Problem) -> Matrix:
        """Z·X·F·Zᴴ, as the caller has it."""
        basis, algebra = self.basis, self.basis.algebra
        threshold = 0.3 * basis.threshold * algebra.norms(basis.f)[0]
        weighted = algebra.product(self.x, basis.f, threshold, hermitian=True)
        return problem.given(algebra, basis.factor.out_of(algebra, weighted, threshold))


def rounding(problem: Problem, basis: Orthonormal, dtype: np.dtype) -> float:
    """What rounding H, S and K to this dtype does to the energy per atom. The roundings add up as noise does."""
    noise = float(np.finfo(dtype).eps) * basis.factor.size**2 * math.sqrt(basis.algebra.orbitals)
    return problem.electrons_per_state * noise * problem.scale / len(problem.h.layout)
