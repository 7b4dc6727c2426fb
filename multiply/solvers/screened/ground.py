"""Zero temperature: attempts from nothing or from an earlier solution, until the errors are small enough."""

import contextlib
import math
from dataclasses import replace

from multiply import Matrix
from multiply.solvers import constants
from multiply.solvers.common import ConvergenceError, NoGap
from multiply.solvers.problem import Errors
from multiply.solvers.screened.basis import Orthonormal, Prepared, algebra_for, orthonormal
from multiply.solvers.screened.folding import OutOfBounds
from multiply.solvers.screened.response import response
from multiply.solvers.screened.solution import Solution
from multiply.solvers.screened.sp2 import polished, project
from multiply.solvers.screened.spectrum import Spectrum
from multiply.solvers.screened.verdict import judged, unaudited
from multiply.solvers.zone import Edges
from multiply.tile_algebra import TileAlgebra
from shared.base.arrays import Array

_LANCZOS_STEPS = 16
_CHANGE_STEPS = 5


def _purified(
    problem: Prepared, basis: Orthonormal, spectrum: Spectrum, edges: Edges | None, goal: Errors, places: Array | None
) -> Solution:
    x = project(basis, spectrum, edges, problem.filling, problem.least_gap, problem.progress)
    k = basis.factor.out_of(basis.algebra, x, basis.factor.tightened(basis.threshold))
    return judged(problem, unaudited(problem, basis, spectrum, x, k, places), goal)


def _afresh(
    problem: Prepared, basis: Orthonormal, goal: Errors, is_cautious: bool = False, places: Array | None = None
) -> Solution:
    """A cautious attempt takes bounds that are certain, and folds nothing."""
    spectrum, mu = Spectrum.of(basis.algebra, basis.f, _LANCZOS_STEPS), problem.filling.chemical_potential
    edges = None if is_cautious else spectrum.outer_edges(problem.filling)
    if is_cautious:
        spectrum = spectrum.covering(*basis.f.gershgorin())
    if mu is not None:
        spectrum = spectrum.covering(mu, mu)
    return _purified(problem, basis, spectrum, edges, goal, places)


def _corrected(basis: Orthonormal, earlier: Solution, theta: Matrix, problem: Prepared) -> tuple[Matrix, Matrix]:
    """X and K, given the first-order change θ of the earlier X."""
    algebra, factor, threshold = basis.algebra, basis.factor, basis.threshold
    x, size = algebra.sum((1, algebra.carried(earlier.x)), (1, theta)), algebra.moments(theta).mean_row
    if size**2 > constants.RESOLUTION * threshold:  # the second order shows
        x = polished(algebra, x, basis.screen, problem.progress)
    elif factor is earlier.basis.factor:  # only the small change needs the way back
        screen = max(min(threshold, constants.RESOLUTION * size), 1e-3 * threshold)
        return x, algebra.sum((1, earlier.k), (1, factor.out_of(algebra, theta, screen)))
    return x, factor.out_of(algebra, x, factor.tightened(threshold))


def _updated(problem: Prepared, algebra: TileAlgebra, earlier: Solution, goal: Errors) -> Solution:
    """From a solution with the same filling, on tiles that these follow, and at its threshold."""
    assert earlier.edges
    basis, change = earlier.basis.changed(problem, algebra)
    # By Weyl's inequality, every level moves by between the least and the greatest eigenvalue of the change.
    shift, (homo, lumo) = Spectrum.of(algebra, change, _CHANGE_STEPS), earlier.edges
    mu = problem.filling.chemical_potential
    may_cross_mu = mu is not None and not homo + shift.high < mu < lumo + shift.low
    if may_cross_mu or shift.width > lumo - homo:
        return _afresh(problem, basis, goal)

    spectrum = replace(earlier.spectrum, low=earlier.spectrum.low + shift.low, high=earlier.spectrum.high + shift.high)
    if shift.width < constants.SMALL_CHANGE * (lumo - homo):
        x = algebra.carried(earlier.x)
        if found := response(algebra, basis.f, x, change, spectrum, earlier.edges, basis.screen, problem.progress):
            x, k = _corrected(basis, earlier, found.theta, problem)
            places, unsearched = earlier.places, earlier.unsearched + shift.width
            if unsearched > constants.EDGE_TOLERANCE * (lumo - homo):
                places, unsearched = None, 0.0
            solution = unaudited(problem, basis, spectrum, x, k, places)
            return judged(
                problem, replace(solution, unsearched=unsearched, drift=earlier.drift + found.remainder), goal
            )
    return _purified(problem, basis, spectrum, Edges(homo + shift.low, lumo + shift.high), goal, None)


def _warm_attempt(problem: Prepared, goal: Errors, threshold: float, start: Solution) -> Solution | None:
    if not start.edges or start.filling != problem.filling or start.basis.threshold > 1.5 * threshold:
        return None
    algebra, basis = algebra_for(problem, True, start.basis)
    with contextlib.suppress(ConvergenceError):  # a fresh attempt will say what is wrong, if anything is
        if basis and (solution := _updated(problem, algebra, start, goal)).errors.over(goal) <= 1:
            return solution
    return None


def _tightening(solution: Solution, goal: Errors) -> float:
    """Enough for the rotation, whose energy is of second order, if that is what failed: a polish can mend the rest."""
    rotation, excess = solution.rotation_errors, solution.errors.over(goal)
    if rotation.over(goal) >= 1:
        excess = max(2 * math.sqrt(rotation.energy / goal.energy), rotation.charge / goal.charge)
    return max(constants.AIM / excess, constants.STEEPEST)


def solve(problem: Prepared, goal: Errors, threshold: float, start: Solution | None) -> Solution:
    """The errors are over the goal only if rounding keeps them there."""
    if start and (solution := _warm_attempt(problem, goal, threshold, start)):
        return solution
    basis, is_cautious, last_excess, places = start.basis if start else None, False, math.inf, None
    for _ in range(constants.MOST_ATTEMPTS):
        solution = None  # before the next one takes as much memory
        basis = orthonormal(problem, threshold, basis, single=not is_cautious)
        threshold = basis.threshold
        try:
            solution = _afresh(problem, basis, goal, is_cautious, places)
        except OutOfBounds:
            if is_cautious:
                raise NoGap from None
            is_cautious, threshold = True, max(threshold / 10, constants.TIGHTEST)
            continue
        excess, places = solution.errors.over(goal), solution.places
        if excess <= 1:
            return solution
        if threshold == constants.TIGHTEST or (excess > last_excess / 1.5 and threshold < constants.NEAR_ROUNDING):
            break
        threshold, last_excess = max(threshold * _tightening(solution, goal), constants.TIGHTEST), excess
    if solution is None or solution.resolution < constants.NARROWEST_GAP * solution.spectrum.width:
        raise NoGap
    return solution
