"""An inverse factor of S: a Z with ZᴴSZ = I, by Niklasson's refinement with minimax polynomials.

Each step measures δ = I − ZᴴSZ afresh and multiplies Z by a polynomial close to (I − δ)^(-1/2). Errors in
early steps therefore do not last, so those are screened loosely, and any earlier factor is a good start.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from multiply import Matrix
from multiply.solvers.common import ConvergenceError
from multiply.solvers.progress import Progress
from multiply.solvers.screened.spectrum import Spectrum
from multiply.tile_algebra import TileAlgebra, diagonal_factor
from shared.base.arrays import Array

_MOST_STEPS = 24
_LANCZOS_STEPS = 8
_HIGHEST_DEGREE = 4
_WIDEST = 15  # ratio of eigenvalues that one polynomial is fitted to; over a wider one it ripples, and δ reaches far
_LOOSE = 0.02  # threshold, over the residual that the step will leave anyway
_LAST_BUT_ONE = 0.15  # a residual from which one step can finish
_UNRESOLVED = 0.003  # the least eigenvalue that so few steps of Lanczos can tell from zero
_ROUNDINGS = 4  # that an element of δ suffers, each magnified by the size of Z squared
_NEGATIVE = 300  # thresholds by which screening may take an eigenvalue of ZᴴSZ below zero
_SCREENING_NOISE = 10  # thresholds, under which single precision's rounding is lost among the errors of screening
_USUAL_FILL = 3000
_LOST = 0.01  # rounding of this size in δ leaves nothing to refine
_OVERSHOT = 5  # no step should leave a residual over 3
_SAFETY = 0.1  # of the spectrum's width, added once a step has overshot
_MOST_CARE = 0.05  # two steps are taken back at most
_BENIGN = 1.9  # the size of Z in a polarised basis
_TIGHTEST = 1e-15
_TAYLOR = 1e-3  # a residual under which the Taylor series is as good as any
_ILL_CONDITIONED = "S is not positive definite, or too ill-conditioned: the basis is nearly linearly dependent"


class TooCoarse(ConvergenceError):
    """Single precision will not do for this S."""


@dataclass(frozen=True)
class Factor:
    z: Matrix
    adjoint: Matrix
    size: float  # the largest norm of a row, by which errors in S·Z and H·Z grow

    @classmethod
    def of(cls, algebra: TileAlgebra, z: Matrix) -> "Factor":
        return cls(z, z.H, algebra.norms(z)[1])

    def tightened(self, threshold: float) -> float:
        """The way back from the orthonormal basis magnifies errors by about Z's size squared."""
        return max(threshold * min((_BENIGN / self.size) ** 2, 1), min(threshold, _TIGHTEST))

    def into(
        self, algebra: TileAlgebra, matrix: Matrix, threshold: float, alpha: float = 1, shift: float = 0
    ) -> Matrix:
        """alpha·ZᴴMZ + shift·I, for a Hermitian M."""
        half = algebra.product(matrix, self.z, threshold / self.size)
        return algebra.product(self.adjoint, half, threshold, alpha, shift=shift, hermitian=True)

    def out_of(self, algebra: TileAlgebra, x: Matrix, threshold: float) -> Matrix:
        """ZXZᴴ for a Hermitian X."""
        half = algebra.product(x, self.adjoint, threshold)
        return algebra.product(self.z, half, threshold, hermitian=True)


def _minimax(low: float, high: float, degree: int) -> Array:
    """The p that keeps √(1 − δ)·p(δ) closest to 1 for δ between low and high, by Remez's exchange."""
    if max(-low, high) < _TAYLOR:
        return np.cumprod([1, *((2 * n - 1) / (2 * n) for n in range(1, degree + 1))])
    roots = np.interp(-np.cos(np.linspace(0, np.pi, 40 * (degree + 1) + 1)), [-1, 1], np.sqrt([1 - high, 1 - low]))
    terms, chosen = roots[:, None] * polynomial.polyvander(1 - roots**2, degree), np.arange(0, len(roots), 40)
    for _ in range(4):
        coefficients = np.linalg.solve(np.c_[terms[chosen], (-1) ** np.arange(degree + 2)], np.ones(degree + 2))[:-1]
        turns = np.flatnonzero(np.diff(np.sign(np.diff(terms @ coefficients)))) + 1
        if len(turns) == degree:
            chosen[1:-1] = turns
    return coefficients


def _polynomial(low: float, high: float, goal: float) -> tuple[Array, float]:
    """The lowest degree that meets the goal, or else the highest; and the residual that it leaves."""
    points = np.linspace(low, high, 100)
    for degree in range(1, _HIGHEST_DEGREE + 1):
        if degree == _HIGHEST_DEGREE or ((high - low) / 4) ** (degree + 1) < 2 * goal:
            coefficients = _minimax(low, min(high, 1 - (1 - low) / _WIDEST), degree)
            left = float(np.abs(1 - (1 - points) * polynomial.polyval(points, coefficients) ** 2).max())
            if left <= goal:
                break
    return coefficients, left


def _refined(
    algebra: TileAlgebra, factor: Factor, delta: Matrix, residual: float, coefficients: Array, threshold: float
) -> Factor:
    """Z·p(δ). Horner's rule leaves the constant out, so that all products have a small factor."""
    weight, rest = coefficients[-1], delta
    for power in range(len(coefficients) - 2, 0, -1):
        screen = threshold / residual ** (power - 1)  # the result is multiplied by δ so many times more
        weight, rest = 1, algebra.product(delta, rest, screen, weight, (coefficients[power], delta), hermitian=True)
    return Factor.of(algebra, algebra.product(factor.z, rest, threshold, weight, (coefficients[0], factor.z)))


def inverse_factor(
    algebra: TileAlgebra, s: Matrix, threshold: float, progress: Progress, start: Factor | None
) -> Factor:
    failure = TooCoarse if algebra.is_single else ConvergenceError
    if start is None:
        z, distance = diagonal_factor(s)
        if not distance < np.inf:
            raise failure(_ILL_CONDITIONED)
    factor = start or Factor.of(algebra, z)
    before, care, loose = factor, 1.0, 0.0
    for step in range(_MOST_STEPS):
        tight = factor.tightened(threshold)
        screen = max(tight, loose)
        delta = factor.into(algebra, s, screen, alpha=-1, shift=1)
        spectrum = Spectrum.of(algebra, delta, _LANCZOS_STEPS)
        if care < 1 or spectrum.levels.max() > 1:
            spectrum = Spectrum.of(algebra, delta, 3 * _LANCZOS_STEPS, roughness=0)
        residual, least = max(-spectrum.low, spectrum.high), 1 - spectrum.levels.max()  # of ZᴴSZ's eigenvalues
        progress.step("overlap", residual, delta)
        rounding = _ROUNDINGS * np.finfo(algebra.dtype).eps * factor.size**2
        if not rounding < (_SCREENING_NOISE * tight if algebra.is_single else _LOST):
            break
        if least < -max(_NEGATIVE * screen, rounding) * factor.size**2 or (step and not residual < _OVERSHOT):
            if care < _MOST_CARE:
                break
            factor, care, loose = before, care / 10, 0.0  # the last step was screened too loosely, or is S's fault
            continue

        goal = max(tight, rounding, _TIGHTEST)
        if screen == tight and residual < goal:
            return factor
        coefficients, left = _polynomial(
            spectrum.low - spectrum.width * _SAFETY * (care < 1), min(spectrum.high, 1), goal
        )
        if screen == tight and left <= goal:
            return _refined(algebra, factor, delta, residual, coefficients, tight)
        loose = care * _LOOSE * min(left, 1 / factor.size**2, 3 * max(least, _UNRESOLVED))
        loose = max(
            tight, loose * min(_USUAL_FILL / max(algebra.mean_fill(delta), 1), 1)
        )  # long rows skip more triplets
        before, factor = factor, _refined(algebra, factor, delta, residual, coefficients, loose)
        loose *= left > _LAST_BUT_ONE
    raise failure(_ILL_CONDITIONED)
