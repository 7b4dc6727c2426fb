"""An inverse factor of S: a Z with ZᴴSZ = I, by iterative refinement with minimax polynomials.

Each step measures δ = I − ZᴴSZ afresh and takes Z ← Z·p(δ), where p is close to (I − δ)^(-1/2). Errors in
early steps therefore do not last, so those are screened loosely, and any earlier factor is a good start.
The method is Niklasson's, doi:10.1103/PhysRevB.70.193102.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from multiply.solvers.common import ConvergenceError
from multiply.solvers.progress import Progress
from multiply.solvers.purify import constants
from multiply.spectral.constants import ROUGHNESS
from multiply.spectral.spectrum import Spectrum
from multiply.tiles.algebra import TileAlgebra
from multiply.tiles.matrix import Tiles
from shared.base.arrays import Array
from shared.base.errors import Failure

_ILL_CONDITIONED = (
    "S is not positive definite, or too ill-conditioned: the basis is nearly linearly dependent. The method "
    '"diagonalise" drops the dependent directions'
)


class IllConditioned(ConvergenceError, Failure):
    CAUSE = "S is too ill-conditioned"


class TooCoarse(IllConditioned):
    """Single precision will not do for this S."""


@dataclass(frozen=True)
class Factor:
    z: Tiles
    size: float  # the largest norm of a row, by which errors in S·Z and H·Z grow
    charge_error: float = 0.0  # over the threshold: what the audit is expected to find

    @classmethod
    def of(cls, z: Tiles, charge_error: float = 0.0) -> "Factor":
        return cls(z, z.moments.longest_row, charge_error)

    @cached_property
    def adjoint(self) -> Tiles:
        """It is made late, so that it can take the memory of the refinement's other matrices."""
        return self.z.H

    def forget_adjoint(self) -> None:
        vars(self).pop("adjoint", None)

    def enough(self, threshold: float, charge: float) -> float:
        """The threshold, or a tighter one if the charges would not be right to within `charge`."""
        return charge / self.charge_error if threshold * self.charge_error > charge else threshold

    def tightened(self, threshold: float) -> float:
        """The way back from the orthonormal basis magnifies errors by about Z's size squared."""
        share = min((constants.POLARISED_BASIS_SIZE / self.size) ** 2, 1)
        return max(threshold * share, min(threshold, constants.TIGHTEST))

    def into(self, algebra: TileAlgebra, matrix: Tiles, threshold: float, alpha: float = 1, shift: float = 0) -> Tiles:
        """alpha·ZᴴMZ + shift·I, for a Hermitian M."""
        half = algebra.product(matrix, self.z, threshold / self.size)
        return algebra.product(self.adjoint, half, threshold, alpha, shift=shift, hermitian=True)

    def out_of(self, algebra: TileAlgebra, x: Tiles, threshold: float) -> Tiles:
        """ZXZᴴ for a Hermitian X."""
        first, second = constants.BACK_THRESHOLDS
        half = algebra.product(x, self.adjoint, first * threshold)
        return algebra.product(self.z, half, second * threshold, hermitian=True)


def _minimax(low: float, high: float, degree: int) -> Array:
    """The p that keeps √(1 − δ)·p(δ) closest to 1 for δ between low and high, by Remez's exchange."""
    if max(-low, high) < constants.TAYLOR:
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
    for degree in range(1, constants.HIGHEST_DEGREE + 1):
        if degree == constants.HIGHEST_DEGREE or ((high - low) / 4) ** (degree + 1) < 2 * goal:
            coefficients = _minimax(low, min(high, 1 - (1 - low) / constants.WIDEST_FIT), degree)
            left = float(np.abs(1 - (1 - points) * polynomial.polyval(points, coefficients) ** 2).max())
            if left <= goal:
                break
    return coefficients, left


def _refined(
    algebra: TileAlgebra, factor: Factor, delta: Tiles, residual: float, coefficients: Array, threshold: float
) -> Factor:
    """Z·p(δ). Horner's rule leaves the constant out, so that all products have a small factor."""
    weight, rest, threshold = coefficients[-1], delta, constants.FACTOR_THRESHOLD * threshold
    for power in range(len(coefficients) - 2, 0, -1):
        screen = constants.SERIES_THRESHOLD * threshold / residual ** (power - 1)  # so many factors δ follow
        weight, rest = 1, algebra.product(delta, rest, screen, weight, (coefficients[power], delta), hermitian=True)
    z = algebra.product(factor.z, rest, threshold, weight, (coefficients[0], factor.z))
    return Factor.of(z, factor.charge_error)


def _rounding(algebra: TileAlgebra, factor: Factor, threshold: float) -> float:
    """Returns the rounding in δ. Raises if it would hide the errors of screening, or leave nothing to refine."""
    rounding = constants.OVERLAP_ROUNDINGS * algebra.rounding * factor.size**2
    limit = constants.LOST_TO_ROUNDING
    if algebra.is_single:
        # Smaller tiles show a larger size. It enters squared on both sides, and must not decide the precision.
        spread = factor.size / factor.z.moments.mean_row
        usual, most = constants.SIZE_OVER_MEAN
        limit = constants.SCREENING_NOISE * threshold * (min(max(spread, usual), most) / usual) ** 4
    if not rounding < limit:
        raise _failure(algebra)
    return rounding


def _failure(algebra: TileAlgebra) -> ConvergenceError:
    return (TooCoarse if algebra.is_single else IllConditioned)(_ILL_CONDITIONED)


def _spectrum_of(algebra: TileAlgebra, delta: Tiles, is_careful: bool) -> Spectrum:
    """A quick look that finds ZᴴSZ not positive definite is not believed."""
    _ = delta.reach  # the probes need it, and its reduction finds the moments too
    if not is_careful:
        roughness = min(ROUGHNESS / (delta.moments.mean_row or 1), constants.MOST_ROUGHNESS)
        if (spectrum := Spectrum.of(algebra, delta, constants.FACTOR_LANCZOS_STEPS, roughness)).levels.max() <= 1:
            return spectrum
    return Spectrum.of(algebra, delta, 3 * constants.FACTOR_LANCZOS_STEPS, roughness=0)


def _loose_threshold(factor: Factor, delta: Tiles, least: float, left: float) -> float:
    """It is for a step that will leave the residual `left` anyway, and must keep the `least` eigenvalue positive."""
    harmless = min(left, 1 / factor.size**2, 3 * max(least, constants.UNRESOLVED_EIGENVALUE))
    long_rows = min(constants.USUAL_FILL / max(delta.moments.fill, 1), 1)  # they skip more triplets
    return constants.LOOSE_REFINEMENT * harmless * long_rows


def _charge_error(algebra: TileAlgebra, delta: Tiles, threshold: float) -> float:
    """Foretells it from the work of δ at a loose threshold. The more terms a row keeps, the more it leaves out."""
    work = algebra.work(delta) * math.sqrt(threshold) / constants.USUAL_WORK
    return float(min(work**constants.WORK_POWER, constants.MOST_WORK_FACTOR)) / constants.THRESHOLD_FOR_CHARGES


def _block_diagonal(algebra: TileAlgebra, s: Tiles) -> Factor:
    z, distance = s.diagonal_factor()
    if not distance < np.inf:
        raise _failure(algebra)
    return Factor.of(z)


def inverse_factor(
    algebra: TileAlgebra, s: Tiles, threshold: float, charge: float, progress: Progress, start: Factor | None
) -> Factor:
    """Finds Z at this threshold, or at that which is `enough` for this error in a charge."""
    factor = before = start or _block_diagonal(algebra, s)
    retreats, loose = 0, 0.0
    for step in range(constants.MOST_FACTOR_STEPS):
        tight = factor.tightened(factor.enough(threshold, charge))
        screen = max(tight, loose)
        delta = factor.into(algebra, s, constants.FACTOR_THRESHOLD * screen, alpha=-1, shift=1)
        spectrum = _spectrum_of(algebra, delta, is_careful=retreats > 0)
        residual, least = max(-spectrum.low, spectrum.high), 1 - spectrum.levels.max()  # of ZᴴSZ's eigenvalues
        progress.step("overlap", residual, delta)
        rounding = _rounding(algebra, factor, tight)

        is_negative = least < -max(constants.NEGATIVE_EIGENVALUE * screen, rounding) * factor.size**2
        has_overshot = step > 0 and not residual < constants.OVERSHOT
        if is_negative or has_overshot:  # the last step was screened too loosely, or it is S's fault
            if retreats == constants.MOST_RETREATS:
                break
            factor, retreats, loose = before, retreats + 1, 0.0
            continue

        goal, is_tight = max(tight, rounding, constants.TIGHTEST), screen == tight
        if is_tight and residual < goal:
            return factor
        if not is_tight:
            factor = replace(factor, charge_error=_charge_error(algebra, delta, screen))
        low = spectrum.low - constants.SAFETY * spectrum.width if retreats else spectrum.low
        coefficients, left = _polynomial(low, min(spectrum.high, 1), constants.SERIES_AIM * goal)
        if is_tight and left <= goal:
            return _refined(algebra, factor, delta, residual, coefficients, tight)

        # The next δ is measured finely enough for the last loose step, as no step can leave less than δ's own error.
        last = min(constants.LAST_RESIDUAL, constants.LAST_RESIDUAL_THRESHOLDS * tight)
        for_step, for_delta = (
            max(tight, _loose_threshold(factor, delta, least, tolerated) / 10**retreats)
            for tolerated in (max(left, last), last)
        )
        before, factor = factor, _refined(algebra, factor, delta, residual, coefficients, for_step)
        loose = 0.0 if left <= constants.LAST_BUT_ONE else for_delta
    raise _failure(algebra)
