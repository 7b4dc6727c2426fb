"""K = C·Cᴴ in a large basis, by minimising the energy of the occupied orbitals C with conjugate gradients.

C has a fifth of K's columns, and none of the long range that orthonormalising gives to the empty states. It starts from
a rough X. It has a few more columns than there are states, so that no exact choice is needed, and CᴴSC is kept a
projector. With energies from the middle of the gap the spare columns stay empty, as in the functional of Kim, Mauri and
Galli, doi:10.1103/PhysRevB.52.1640. The rough Z and F only precondition, so their errors do not reach K.
"""

import math
from typing import NamedTuple

from multiply.solvers.progress import Progress
from multiply.solvers.purify import constants
from multiply.solvers.purify.basis import Orthonormal
from multiply.solvers.purify.folding import OutOfBounds
from multiply.spectral.spectrum import Spectrum
from multiply.tiles.matrix import Tiles, trace_products
from multiply.tiles.trial import trial_orbitals


class _Direction(NamedTuple):
    orbitals: Tiles
    slope: float  # of the energy, along the preconditioned gradient


def _first_orbitals(basis: Orthonormal, x: Tiles) -> Tiles:
    """Projects trial orbitals with X, and takes the levels of their overlap to 0 and 1.

    They are screened loosely, as no later step would remove a tail that only mixes them with each other.
    """
    algebra, threshold = basis.algebra, constants.FIRST_ORBITAL_THRESHOLD
    c = algebra.product(x, trial_orbitals(algebra, x, constants.LEAST_OCCUPATION), threshold)
    for _ in range(constants.RAISING_STEPS):  # by Newton and Schulz, which also raises the noise a little
        c = algebra.product(c, algebra.product(c.H, c, threshold, hermitian=True), threshold, -0.5, (1.5, c))
    overlap = algebra.product(c.H, c, threshold, hermitian=True)
    c = algebra.product(
        c, algebra.product(overlap, overlap, threshold, -1.5, (2.5, overlap), hermitian=True), threshold
    )
    return algebra.product(basis.factor.z, c, threshold)


def _preconditioner(basis: Orthonormal, spectrum: Spectrum) -> Tiles:
    """Returns a W for which W·Wᴴ is roughly the inverse of H − ε·S, with ε under all the levels."""
    factor, distance = basis.algebra.shifted(basis.f, -spectrum.low).diagonal_factor()
    if not distance < math.inf:
        raise OutOfBounds("the spectrum's bounds are wrong")
    size = basis.factor.z.moments.mean_row * factor.moments.mean_row
    return basis.algebra.product(basis.factor.z, factor, constants.PRECONDITIONER_ROUGHNESS * size)


class Minimiser:
    """It can go on at a tighter threshold from where it has stopped."""

    def __init__(self, basis: Orthonormal, spectrum: Spectrum, x: Tiles, mu: float, progress: Progress) -> None:
        self._algebra, self._s, self._progress = basis.algebra, basis.s, progress
        self._h, self._scale = basis.algebra.sum((1, basis.h), (-mu, basis.s)), basis.h.moments.mean_row
        self._c, self._threshold = _first_orbitals(basis, x), constants.FIRST_STEP_THRESHOLD
        self._w = _preconditioner(basis, spectrum)
        self._w_adjoint, self._roughness = self._w.H, constants.DIRECTION_ROUGHNESS

    def _normalise(self) -> Tiles:
        """Takes C ← C + C·(σ − σ²)/2 for σ = CᴴSC. Returns S·C."""
        algebra, threshold, c = self._algebra, self._threshold, self._c
        sc = algebra.product(self._s, c, constants.GRADIENT_THRESHOLD * threshold)
        overlap = algebra.product(c.H, sc, threshold, hermitian=True)
        defect = algebra.product(overlap, overlap, threshold, -1, (1, overlap), hermitian=True)
        self._c = algebra.product(c, defect, threshold, 0.5, (1, c))
        return algebra.product(sc, defect, constants.GRADIENT_THRESHOLD * threshold, 0.5, (1, sc))

    def _preconditioned(self, gradient: Tiles) -> Tiles:
        share = self._roughness * self._w.moments.mean_row
        half = self._algebra.product(self._w_adjoint, gradient, share * gradient.moments.mean_row)
        return self._algebra.product(self._w, half, share * half.moments.mean_row)

    def _curvature(self, direction: Tiles, levels: Tiles, threshold: float) -> float:
        """Returns Tr(DᴴHD − DᴴSD·CᴴHC) roughly. The threshold is that of H·D."""
        algebra, for_levels = self._algebra, constants.DIRECTION_ROUGHNESS * self._scale * direction.moments.mean_row
        of_h, of_s = trace_products(
            (direction, algebra.product(self._h, direction, threshold)),
            (
                algebra.product(direction, levels, for_levels),
                algebra.product(self._s, direction, threshold / self._scale),
            ),
        ).tolist()
        return float(of_h - of_s)

    def _step(self, last: _Direction | None) -> tuple[_Direction, float]:
        """Also returns the RMS of the rows of C's change, which is zero where only noise is left."""
        sc, algebra, threshold = self._normalise(), self._algebra, self._threshold
        c, for_h = self._c, constants.GRADIENT_THRESHOLD * threshold * self._scale
        hc = algebra.product(self._h, c, for_h)
        levels = algebra.product(c.H, hc, for_h, hermitian=True)
        gradient = algebra.product(sc, levels, for_h, -1, (1, hc))
        preconditioned = self._preconditioned(gradient)
        (slope,) = trace_products((gradient, preconditioned)).tolist()
        if not slope > 0:
            return _Direction(preconditioned, 0.0), 0.0

        conjugate = [(slope / last.slope, last.orbitals)] if last else []  # by Fletcher and Reeves's rule
        direction = algebra.sum((-1, preconditioned), *conjugate, threshold=threshold)
        direction = algebra.product(c, algebra.product(sc.H, direction, threshold), threshold, -1, (1, direction))
        row_of_hd = slope / algebra.orbitals / preconditioned.moments.mean_row
        curvature = self._curvature(direction, levels, constants.CURVATURE_ROUGHNESS * row_of_hd)
        if not curvature > 0:
            return _Direction(direction, slope), 0.0
        length = -float(trace_products((gradient, direction))[0]) / curvature
        self._c = algebra.sum((1, c), (length, direction))
        return _Direction(direction, slope), abs(length) * direction.moments.mean_row

    def density(self, threshold: float) -> Tiles:
        """Returns K. The first steps are screened more loosely, as each step measures what the last has left."""
        direction, slopes, self._threshold = None, [math.inf] * 2, max(self._threshold, threshold)
        for _ in range(constants.MOST_ORBITAL_STEPS):
            is_tight = self._threshold <= threshold
            direction, change = self._step(direction)
            self._progress.step("orbitals", change, self._c)
            if not change < constants.MOST_CHANGE or not (change or is_tight):
                raise OutOfBounds("the orbitals are not near a minimum")
            has_stalled = direction.slope > constants.STALLED * slopes[-2]  # on the noise of screening
            if is_tight and (has_stalled or change < constants.LAST_CHANGE * threshold):
                break
            slopes.append(direction.slope)
            loose = 0 if has_stalled else min(constants.THRESHOLD_FOR_CHANGE * change, self._threshold)
            self._threshold = max(loose, threshold)
        self._normalise()
        self._threshold, self._roughness = 0.0, constants.FINER_DIRECTION * self._roughness  # for a further call
        return self._algebra.product(self._c, self._c.H, threshold, hermitian=True)
