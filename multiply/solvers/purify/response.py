"""The small rotation θ that takes a projector X to that of a nearby F: density-matrix perturbation theory.

With A = |F − μ| and G the part of F that joins X's occupied states to its empty ones, A·θ + θ·A = −G. That is solved by
Chebyshev's iteration. Every product has a small factor, so screening leaves little.
See Niklasson and Challacombe, doi:10.1103/PhysRevLett.92.193001.
"""

import math
from dataclasses import dataclass

from multiply.solvers.progress import Progress
from multiply.solvers.purify import constants
from multiply.spectral.constants import ROUGHNESS
from multiply.spectral.spectrum import Spectrum
from multiply.spectral.zone import Edges
from multiply.tiles.algebra import TileAlgebra
from multiply.tiles.matrix import Tiles


@dataclass(frozen=True)
class Response:
    algebra: TileAlgebra
    f: Tiles
    spectrum: Spectrum
    edges: Edges
    progress: Progress

    @property
    def _highest(self) -> float:
        """The operator's levels are the energies of the transitions, and those of the blocks that hold only noise."""
        return 2 * max(self.spectrum.high - self.edges.middle, self.edges.middle - self.spectrum.low)

    def steps(self, share: float) -> int:
        """Returns the steps that leave this share of θ undone."""
        ratio = math.sqrt(self._highest / self.edges.gap)
        return max(math.ceil(math.log(share / 2) / math.log(max((ratio - 1) / (ratio + 1), 0.1))), 1)

    def _solved(self, x: Tiles, fx: Tiles, coupling: Tiles, share: float, threshold: float) -> Tiles:
        algebra, gap, mu = self.algebra, self.edges.gap, self.edges.middle
        rough = min(ROUGHNESS, share) * gap
        distance = algebra.sum((1, self.f), (2 * mu, x), (-2, fx), shift=-mu, threshold=rough)
        centre, spread = (self._highest + gap) / 2, (self._highest - gap) / (self._highest + gap)
        theta, before, weight = algebra.sum((-1 / centre, coupling), threshold=threshold), None, 2.0
        for _ in range(self.steps(share) - 1):
            weight = 1 / (1 - spread**2 * weight / 4)
            step = algebra.product(distance, theta, threshold, -2 / centre, (1, theta))
            terms = [(-weight / centre, coupling), *([(1 - weight, before)] if before else [])]
            theta, before = algebra.plus_adjoint(step, weight / 2, *terms, threshold=threshold / 4), theta
        self.progress.step("response", coupling.moments.longest_row / gap, theta)
        return theta

    def to_commutator(self, x: Tiles, threshold: float) -> Tiles:
        """Solves for G = (I − 2X)·[F, X], which holds all that is wrong with X. So no error is carried on.

        X need not be quite idempotent: to first order, that only adds an anti-Hermitian part, which is left out.
        """
        algebra, screen = self.algebra, constants.COMMUTATOR_THRESHOLD * threshold * self.edges.gap
        fx = algebra.product(self.f, x, screen)
        coupling = algebra.plus_adjoint(
            algebra.product(algebra.shifted(x, -0.5), algebra.minus_adjoint(fx), screen, -1)
        )
        most = coupling.moments.longest_row / self.edges.gap
        share = min(constants.RESPONSE_REMAINDER * threshold / max(most, 1e-300), constants.MOST_REMAINDER)
        # What a step leaves out comes back magnified by the operator's condition.
        threshold *= min(constants.ROTATION_THRESHOLD * self.edges.gap / self._highest, 1)
        return self._solved(x, fx, coupling, share, threshold)

    def to_change(self, x: Tiles, change: Tiles, threshold: float) -> Tiles:
        """Solves for the G of a change in F that is too small to show in the commutator."""
        algebra, gap = self.algebra, self.edges.gap
        threshold = min(threshold, constants.RESOLUTION * change.moments.longest_row / self.spectrum.width)
        half = algebra.product(change, x, threshold * gap)
        coupling = algebra.product(x, half, threshold * gap, -2, (1, algebra.plus_adjoint(half)), hermitian=True)
        fx = algebra.product(self.f, x, ROUGHNESS * gap / 2, hermitian=True)
        return self._solved(x, fx, coupling, constants.RESOLUTION, threshold)
