"""The projector on F's occupied states, by second-order spectral projection (SP2).

X starts as (ε_max − F) / (ε_max − ε_min). Each step takes X² or 2X − X², whichever brings Tr(X) nearer the count.
These trace-correcting steps are Niklasson's, doi:10.1103/PhysRevB.66.155115. They are scaled and folded as by
Rubensson, doi:10.1021/ct2001705, and finished by a longer form of McWeeny's, doi:10.1103/RevModPhys.32.335.
"""

import math
from collections.abc import Callable

import numpy as np

from multiply.solvers.common import NoGap
from multiply.solvers.progress import Progress
from multiply.solvers.purify import constants
from multiply.solvers.purify.basis import Orthonormal
from multiply.solvers.purify.folding import Fold, OutOfBounds, bounded_moments, energies_of, level_of, turned_over
from multiply.solvers.purify.gapless import GapCheck, check_range
from multiply.spectral.spectrum import Filling, Spectrum
from multiply.spectral.zone import Edges
from multiply.tiles.algebra import TileAlgebra
from multiply.tiles.matrix import Moments, Tiles


class _Iteration:
    """`edges` are an energy at or under the HOMO and one at or over the LUMO. The closer, the quicker.

    Without them nothing is folded, and the end is approached with caution.
    """

    def __init__(
        self, basis: Orthonormal, spectrum: Spectrum, edges: Edges | None, filling: Filling, progress: Progress
    ) -> None:
        self._algebra, self._threshold, self._spectrum = basis.algebra, basis.screen, spectrum
        self._filling, self._progress, self._is_cautious = filling, progress, edges is None
        self._full, self._empty = (level_of(spectrum, edge) for edge in edges or (-math.inf, math.inf))
        self._level = 0.5 if filling.chemical_potential is None else level_of(spectrum, filling.chemical_potential)
        self._noise = constants.TRACE_NOISE * basis.screen * basis.algebra.orbitals
        self._folds: list[Fold] = []
        self.cost = 0.0  # in flops, or what takes as long
        self._take(turned_over(basis.algebra, basis.f, spectrum))

    def _take(self, x: Tiles) -> None:
        self.x, self.moments = x, bounded_moments(x)
        self._progress.step("purification", self.moments.worst, x, states=self.moments.trace)

    def _must_lower(self) -> bool:
        if self._filling.states is None:
            return self._level > 0.5
        excess = self.moments.trace - self._filling.states
        if abs(excess) > self._noise or not self._folds:
            return excess > 0
        return not self._folds[-1].lowers

    def step(self) -> None:
        fold = Fold(True, self._empty) if self._must_lower() else Fold(False, 1 - self._full)
        self._folds.append(fold)
        self._full, self._empty, self._level = fold(self._full), fold(self._empty), fold(self._level)
        tightening = min((self._full - self._empty) / constants.WIDE_GAP, 1)
        self._take(fold.applied(self._algebra, self.x, self._threshold * tightening))
        self.cost += self.moments.flops + constants.VALUE_FLOPS * self.moments.fill * self._algebra.orbitals

    def is_nearly_done(self) -> bool:
        """One undecided state that is spread thinly can hide from all but the cautious test."""
        defect = self.moments.trace - self.moments.square
        if self.moments.worst > constants.NEARLY_IDEMPOTENT:
            return False
        if self._is_cautious and defect > constants.ONE_STATE + self._noise:
            return False
        if self._filling.states is None:
            return abs(self._level - 0.5) < constants.CENTRED
        return abs(self.moments.trace - self._filling.states) < constants.ONE_STATE + self._noise + defect

    def undecided(self) -> Edges:
        """The energies between which X is neither 0 nor 1 to within 2%."""
        return Edges(*energies_of(self._spectrum, self._folds, np.array([0.98, 0.02])).tolist())


def project(
    basis: Orthonormal,
    spectrum: Spectrum,
    edges: Edges | None,
    filling: Filling,
    least_gap: float,
    progress: Progress,
) -> tuple[Tiles, float]:
    """Returns X and its cost, in flops or what takes as long. Raises NoGap once the gap proves under `least_gap`."""
    algebra = basis.algebra
    if filling.states in (0, algebra.orbitals):
        return algebra.sum((1 if filling.states else 0, algebra.identity())), 0.0
    if edges and edges.gap < least_gap:
        raise NoGap
    iteration, check = (
        _Iteration(basis, spectrum, edges, filling, progress),
        GapCheck(basis, spectrum, filling, least_gap),
    )
    for _ in range(
        min(
            int(math.log(0.1 / basis.screen) / constants.GAP_GROWTH) + constants.LAST_SP2_STEPS,
            constants.MOST_SP2_STEPS,
        )
    ):
        check(iteration.moments)
        if iteration.is_nearly_done():
            return polished(algebra, iteration.x, basis.screen, progress, check), iteration.cost
        if least_gap and iteration.undecided().gap < least_gap / 3:
            raise NoGap
        iteration.step()
    raise OutOfBounds("the purification did not converge")


def fermi_level(
    basis: Orthonormal, spectrum: Spectrum, filling: Filling, resolution: float, progress: Progress
) -> float:
    """Finds μ to within about half the resolution, or else anywhere well inside a gap."""
    iteration = _Iteration(basis, spectrum, spectrum.outer_edges(filling), filling, progress)
    first_fill = iteration.moments.fill
    for _ in range(constants.MOST_SP2_STEPS):
        if iteration.is_nearly_done() or iteration.undecided().gap < resolution:
            break
        check_range(iteration.moments, first_fill, filling.temperature)
        iteration.step()
    return iteration.undecided().middle


def _series(algebra: TileAlgebra, defect: Tiles, threshold: float) -> tuple[Tiles, float]:
    """((I − 4D)^(-1/2) − I) / 2 = D + 3D² + 10D³ + …, while its terms fall quickly. Also the length of what is left."""
    terms, allowed = [defect], constants.POLISH_REMAINDER * threshold
    for power in range(2, constants.MOST_TERMS + 1):
        terms.append(algebra.product(defect, terms[-1], threshold / 3, 4 - 2 / power, hermitian=True))
        before, last = terms[-2].moments, terms[-1].moments
        rate = max(last.mean_row / (before.mean_row or 1), last.longest_row / (before.longest_row or 1))
        left = last.longest_row * rate
        if left <= allowed or rate > constants.SLOWEST_SERIES:
            break
    if len(terms) == 2 and last.longest_row <= threshold:
        return defect, last.longest_row
    return algebra.sum(*((1, term) for term in terms)), left


def polished(
    algebra: TileAlgebra,
    x: Tiles,
    threshold: float,
    progress: Progress,
    check: Callable[[Moments], None] | None = None,
) -> Tiles:
    """Returns the projector nearest X, X + (2X − I)·((I − 4D)^(-1/2) − I) / 2. D = X − X² has small, cheap powers."""
    threshold, last_size = constants.POLISH_THRESHOLD * threshold, math.inf
    noise = constants.DEFECT_NOISE * max(threshold, algebra.rounding)
    for _ in range(constants.MOST_POLISHES):
        defect = algebra.product(x, x, threshold, -1, (1, x), hermitian=True)
        size = defect.moments.longest_row
        if not size < 1:
            raise OutOfBounds("the purification diverged")
        series, left = _series(algebra, defect, threshold)
        del defect
        x = algebra.product(series, algebra.shifted(x, -0.5), threshold, 2, (1, x), hermitian=True)
        del series
        progress.step("polish", size, x)

        is_idempotent = left <= constants.POLISH_REMAINDER * threshold
        has_stalled = last_size / 2 < size < noise
        if is_idempotent or has_stalled:
            return x
        moments = bounded_moments(x)
        if check:
            check(moments)
        last_size = size
    raise OutOfBounds("the purification did not converge")
