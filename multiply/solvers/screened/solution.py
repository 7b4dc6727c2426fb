"""One attempt's answer, with all that a later attempt or a later solve can start from."""

import math
from dataclasses import dataclass

from multiply import Matrix
from multiply.solvers import constants
from multiply.solvers.problem import Errors, Filling
from multiply.solvers.screened.basis import Orthonormal, Prepared
from multiply.solvers.screened.spectrum import Spectrum
from multiply.solvers.zone import Edges
from shared.base.arrays import Array

UNKNOWN = Errors(math.inf, math.inf)


@dataclass(frozen=True, eq=False)
class Solution:
    basis: Orthonormal
    filling: Filling
    spectrum: Spectrum
    x: Matrix
    k: Matrix  # on tiles, before its count is mended
    chemical_potential: float
    edges: Edges | None = None  # a Fermi-operator expansion leaves them unknown
    places: Array | None = None  # the k of each edge
    unsearched: float = 0.0  # how far the levels may have moved against each other since those were sought
    entropy: float = 0.0
    drift: float = 0.0  # the sum of the remainders of the responses since X was last purified
    errors: Errors = UNKNOWN
    rotation_errors: Errors = UNKNOWN  # the part that is a rotation of the occupied subspace, which no polish mends
    idempotency: float = math.inf

    @property
    def resolution(self) -> float:
        """The energy over which the occupations change."""
        gap = self.edges.gap if self.edges else 4 * self.filling.temperature
        return max(gap, constants.NARROWEST_GAP**2 * self.spectrum.width)

    def energy_weighted(self, problem: Prepared) -> Matrix:
        """Z·X·F·Zᴴ, as the caller has it."""
        basis, algebra = self.basis, self.basis.algebra
        threshold = constants.POLISH_THRESHOLD * basis.threshold * algebra.moments(basis.f).mean_row
        weighted = algebra.product(self.x, basis.f, threshold, hermitian=True)
        return problem.as_given(algebra, basis.factor.out_of(algebra, weighted, threshold), threshold)
