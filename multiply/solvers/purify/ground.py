"""Zero temperature: attempts from nothing or from an earlier solution, until the errors are small enough."""

import contextlib
import math
from dataclasses import replace

from multiply.solvers.common import ConvergenceError, NoGap
from multiply.solvers.problem import Errors
from multiply.solvers.purify import constants, following
from multiply.solvers.purify.basis import Orthonormal, Prepared, algebra_for, orthonormal
from multiply.solvers.purify.edges import rough_edges, sharpened_edges
from multiply.solvers.purify.folding import OutOfBounds
from multiply.solvers.purify.orbitals import Minimiser
from multiply.solvers.purify.solution import Solution
from multiply.solvers.purify.sp2 import project
from multiply.solvers.purify.verdict import judged, unaudited
from multiply.spectral.constants import NARROWEST_GAP
from multiply.spectral.spectrum import Spectrum
from shared.base.arrays import Array


def _afresh(
    problem: Prepared, basis: Orthonormal, goal: Errors, is_cautious: bool = False, places: Array | None = None
) -> Solution:
    """A cautious attempt takes bounds that are certain, and folds nothing."""
    spectrum = Spectrum.for_purifying(basis.algebra, basis.f, problem.filling)
    edges = None if is_cautious else spectrum.outer_edges(problem.filling)
    if is_cautious:
        spectrum = spectrum.covering(*basis.f.gershgorin())
    x, cost = project(basis, spectrum, edges, problem.filling, problem.least_gap, problem.progress)
    k = basis.factor.out_of(basis.algebra, x, basis.factor.tightened(basis.threshold))
    return judged(problem, replace(unaudited(problem, basis, spectrum, x, k, places), purifying_cost=cost), goal)


def _warm_attempt(problem: Prepared, goal: Errors, threshold: float, start: Solution) -> Solution | None:
    loosest = constants.LOOSER_START * threshold * (constants.ROUGH_BASIS if start.minimised_at else 1)
    if not start.edges or start.filling != problem.filling or start.basis.threshold > loosest:
        return None
    algebra, basis = algebra_for(problem, True, start.basis)
    with contextlib.suppress(ConvergenceError):  # a fresh attempt will say what is wrong, if anything is
        if basis and (updated := following.updated(problem, algebra, start)):
            return judged(problem, updated, goal)
    return None


def _has_large_basis(problem: Prepared, threshold: float) -> bool:
    """Without a given count, the audit could not tell that the orbitals had lost a state."""
    states, orbitals, layout = problem.filling.states or 0, problem.orbitals, problem.h.layout
    fewest = constants.FEWEST_WITH_IMAGES if layout.periodic and not layout.gamma else constants.FEWEST_WITHOUT_IMAGES
    is_large = 0 < states <= constants.MOST_OCCUPIED * orbitals and orbitals >= fewest
    return is_large and threshold >= constants.TIGHTEST_IN_SINGLE


def _by_orbitals(problem: Prepared, basis: Orthonormal, goal: Errors, threshold: float) -> Solution | None:
    """Takes a rough basis. Returns None where the gap is too narrow, or if the errors stay over the goal."""
    spectrum = Spectrum.for_purifying(basis.algebra, basis.f, problem.filling)
    outer_edges = spectrum.outer_edges(problem.filling)
    x, cost = project(basis, spectrum, outer_edges, problem.filling, problem.least_gap, problem.progress)
    edges, places = rough_edges(basis, x, spectrum)
    if not edges.lumo - spectrum.low < constants.MOST_CONDITION * edges.gap:
        return None
    edges = sharpened_edges(basis, x, spectrum, edges, places)
    minimiser = Minimiser(basis, spectrum, x, edges.middle, problem.progress)
    threshold, last_excess = basis.factor.tightened(basis.factor.enough(threshold, problem.charge)), math.inf
    for _ in range(constants.ORBITAL_ATTEMPTS):
        solution = unaudited(problem, basis, spectrum, x, minimiser.density(threshold), places, edges)
        solution = judged(problem, replace(solution, purifying_cost=cost, minimised_at=threshold), goal)
        if (excess := solution.errors.over(goal)) <= 1:
            return solution
        if not excess < last_excess / 1.5:
            break
        threshold, last_excess = threshold * _tightening(solution, goal), excess
    return None


def _tightening(solution: Solution, goal: Errors) -> float:
    """Tightens just for the rotation, whose energy is of second order, if that failed. A polish mends the rest."""
    rotation, excess = solution.rotation_errors, solution.errors.over(goal)
    if rotation.over(goal) >= 1:
        excess = max(2 * math.sqrt(rotation.energy / goal.energy), rotation.charge / goal.charge)
    return max(constants.AIM / excess, constants.STEEPEST)


def solve(problem: Prepared, goal: Errors, threshold: float, start: Solution | None) -> Solution:
    """The errors are over the goal only if rounding keeps them there."""
    basis, is_cautious, last_excess, places = start.basis if start else None, False, math.inf, None
    solution = _warm_attempt(problem, goal, threshold, start) if start else None
    if solution and solution.errors.over(goal) <= 1 and solution.is_as_good_as_fresh:
        return solution
    if solution and not solution.minimised_at:
        basis, threshold, places = solution.basis, solution.basis.threshold, solution.places
        if solution.is_as_good_as_fresh:  # so purifying at this threshold would miss the goal too
            threshold = max(threshold * _tightening(solution, goal), constants.TIGHTEST)
    elif _has_large_basis(problem, threshold):
        with contextlib.suppress(ConvergenceError):  # purifying will say what is wrong, if anything is
            basis = orthonormal(problem.rough(), min(constants.ROUGH_BASIS * threshold, constants.LOOSEST), basis)
            if solution := _by_orbitals(problem, basis, goal, threshold):
                return solution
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
    if solution is None or solution.resolution < NARROWEST_GAP * solution.spectrum.width:
        raise NoGap
    return solution
