"""One attempt's answer, with all that a later attempt or a later solve can start from."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from multiply import Matrix
from multiply.solvers.problem import Errors
from multiply.solvers.purify import constants
from multiply.solvers.purify.basis import Orthonormal, Prepared
from multiply.spectral.constants import NARROWEST_GAP
from multiply.spectral.spectrum import Filling, Spectrum
from multiply.spectral.zone import Edges
from multiply.tiles.matrix import Tiles
from shared.base.arrays import Array

UNKNOWN = Errors(math.inf, math.inf)


class Change(NamedTuple):
    """The change from one solve to the next, without its small tiles."""

    f: Tiles
    x: Tiles


@dataclass(frozen=True, eq=False)
class Solution:
    basis: Orthonormal
    filling: Filling
    spectrum: Spectrum
    x: Tiles
    k: Tiles  # on tiles, before its count is mended
    chemical_potential: float
    edges: Edges | None = None  # a Fermi-operator expansion leaves them unknown
    places: Array | None = None  # the k of each edge
    unsearched: float = 0.0  # how far the levels may have moved against each other since those were sought
    entropy: float = 0.0
    history: tuple[Change, ...] = ()  # the latest first
    purifying_cost: float = 0.0  # when X was last purified, in flops or what takes as long
    drift: float = 0.0  # the sum of the changes of F, over the gap, since X's commutator was last looked at
    errors: Errors = UNKNOWN
    rotation_errors: Errors = UNKNOWN  # the part that is a rotation of the occupied subspace, which no polish mends
    idempotency: float = math.inf
    deviation: float = math.inf  # the RMS of the rows of K's error
    fresh_deviation: float | None = None  # that of the last solution whose X was purified; None for this one
    # The threshold of K, if that is from the occupied orbitals. The basis and X are then rough.
    minimised_at: float = 0.0

    @property
    def screen(self) -> float:
        """The threshold of K."""
        return self.minimised_at or self.basis.screen

    @property
    def is_as_good_as_fresh(self) -> bool:
        """The energy and the charges can be within their goals, and yet K and the forces be far worse than that."""
        return self.fresh_deviation is None or self.deviation <= constants.WARM_DEVIATION * self.fresh_deviation

    @property
    def reference(self) -> float:
        """The deviation that the next solution from this one is held to."""
        return self.deviation if self.fresh_deviation is None else self.fresh_deviation

    @property
    def resolution(self) -> float:
        """The energy over which the occupations change."""
        gap = self.edges.gap if self.edges else 4 * self.filling.temperature
        return max(gap, NARROWEST_GAP**2 * self.spectrum.width)

    def energy_weighted(self, problem: Prepared) -> Matrix:
        """Z·X·F·Zᴴ, or K·H·K where those are rough, as the caller has it."""
        basis, algebra = self.basis, self.basis.algebra
        if self.minimised_at:
            threshold = constants.POLISH_THRESHOLD * self.minimised_at * basis.h.moments.mean_row
            weighted = algebra.product(algebra.product(self.k, basis.h, threshold), self.k, threshold, hermitian=True)
            return problem.as_given(algebra, weighted, threshold)
        threshold = constants.POLISH_THRESHOLD * basis.threshold * basis.f.moments.mean_row
        weighted = algebra.product(self.x, basis.f, threshold, hermitian=True)
        return problem.as_given(algebra, basis.factor.out_of(algebra, weighted, threshold), threshold)
