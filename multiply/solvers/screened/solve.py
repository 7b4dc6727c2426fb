"""Choosing the threshold and the precision, and tightening them until the errors are small enough."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from multiply.solvers.common import ConvergenceError, trace_product
from multiply.solvers.screened import ground, thermal
from multiply.solvers.screened.basis import Orthonormal, Problem
from multiply.solvers.screened.factor import TooCoarse
from multiply.solvers.screened.folding import OutOfBounds
from multiply.solvers.screened.solution import Errors, Solution, rounding
from multiply.solvers.screened.sp2 import NoGap
from multiply.solvers.screened.spectrum import Spectrum
from multiply.tile_algebra import TileAlgebra, traces_by_atom
from shared.base.arrays import Array

_FIRST_THRESHOLD = 5.5  # over the accuracy as a share of the energy scale: enough for most insulators
_CHARGE_PER_THRESHOLD = 16  # about the most that a charge is off by in a covalent solid
_ROUNDING = 1e-9  # a threshold under which it may be rounding that stops the errors from falling
_LOOSEST, TIGHTEST = 1e-3, 1e-15
_SINGLE_PRECISION = 2e-6  # the tightest threshold that it serves
# Charges must be right to 1e-3 at an accuracy of 1e-5 Ha, though H's units are not known. That accuracy is
# between these shares of a usual energy scale, and no larger a number in any usual unit than in eV.
_CHARGE = 1e-3
_CHEMICAL = 1e-5, 1e-4
_CHEMICAL_IN_EV = 2.8e-4
_AIM, _STEEPEST = 0.4, 1e-3  # of the goal, in the next attempt; the most that its threshold falls by
_MOST_ATTEMPTS = 8
_THERMAL_STEP = 0.15  # between the thresholds of two attempts, whose difference bounds the error of the second
_LEFT_OVER = 0.5  # of that difference; an error in proportion to the threshold would leave 0.18
_LANCZOS_STEPS = 40
_NARROWEST = 3e-5  # of the spectrum: a gap that, if the goal is then missed, is taken for none


def goal_for(problem: Problem, accuracy: float) -> Errors:
    share = accuracy / problem.scale
    looser = max(share / _CHEMICAL[1], accuracy / _CHEMICAL_IN_EV, 1)
    return Errors(accuracy, _CHARGE * min(math.sqrt(share / _CHEMICAL[0]), looser))


def threshold_for(problem: Problem, goal: Errors) -> float:
    threshold = min(_FIRST_THRESHOLD * goal.energy / problem.scale, goal.charge / _CHARGE_PER_THRESHOLD, _LOOSEST)
    return max(threshold, TIGHTEST)


def _algebra_for(problem: Problem, single: bool, earlier: Orthonormal | None) -> tuple[TileAlgebra, Orthonormal | None]:
    """One that follows the earlier basis if it can, and that basis if its matrices can be carried over."""
    algebra = earlier.algebra.following(problem.h) if earlier else None
    if not earlier or not algebra or (algebra.dtype.kind == "c") != (problem.dtype.kind == "c"):
        return problem.tile_algebra(single), None
    if algebra.is_single and not single:
        return problem.tile_algebra(single), earlier if algebra.tiles is earlier.algebra.tiles else None
    return algebra, earlier


def orthonormal(problem: Problem, threshold: float, earlier: Orthonormal | None, single: bool = True) -> Orthonormal:
    """In single precision if the threshold and S allow."""
    if single and threshold >= _SINGLE_PRECISION:
        with contextlib.suppress(TooCoarse):
            algebra, start = _algebra_for(problem, True, earlier)
            return Orthonormal.of(problem, algebra, threshold, start)
    algebra, start = _algebra_for(problem, False, earlier)
    return Orthonormal.of(problem, algebra, threshold, start)


def _warm_attempt(problem: Problem, goal: Errors, threshold: float, start: Solution) -> Solution | None:
    if start.edges and start.filling == problem.filling and start.basis.threshold < 1.5 * threshold:
        algebra, basis = _algebra_for(problem, True, start.basis)
        with contextlib.suppress(ConvergenceError):  # a fresh attempt will say what is wrong, if anything is
            if basis and (solution := ground.updated(problem, algebra, start, goal)).errors.over(goal) <= 1:
                return solution
    return None


def _tightening(solution: Solution, goal: Errors) -> float:
    """Enough for the rotation, whose energy is of second order, if that is what failed: a polish can mend the rest."""
    rotation_errors = solution.rotation_errors or solution.errors
    if rotation_errors.over(goal) < 1:
        return max(_AIM / solution.errors.over(goal), _STEEPEST)
    return max(
        _AIM / max(2 * math.sqrt(rotation_errors.energy / goal.energy), rotation_errors.charge / goal.charge), _STEEPEST
    )


def _at_zero_temperature(problem: Problem, goal: Errors, threshold: float, start: Solution | None) -> Solution:
    if start and (solution := _warm_attempt(problem, goal, threshold, start)):
        return solution
    basis, cautious, last, solution = start.basis if start else None, False, math.inf, None
    for _ in range(_MOST_ATTEMPTS):
        del solution  # before the next one takes as much memory
        basis, solution = orthonormal(problem, threshold, basis, single=not cautious), None
        try:
            solution = ground.afresh(problem, basis, goal, cautious)
        except OutOfBounds:
            if cautious:
                raise NoGap from None
            cautious, threshold = True, max(threshold / 10, TIGHTEST)
            continue
        excess = solution.errors.over(goal)
        is_stuck = threshold == TIGHTEST or (excess > last / 1.5 and threshold < _ROUNDING)
        if excess <= 1:
            return solution
        assert solution.edges
        if is_stuck:
            if solution.edges[1] - solution.edges[0] < _NARROWEST * solution.spectrum.width:
                raise NoGap
            return solution
        threshold, last = max(threshold * _tightening(solution, goal), TIGHTEST), excess
    if solution is None:
        raise NoGap
    return solution


def _thermal_attempt(problem: Problem, basis: Orthonormal, guess: float | None) -> Solution:
    algebra, threshold, filling = basis.algebra, basis.threshold, problem.filling
    spectrum = Spectrum.of(algebra, basis.f, _LANCZOS_STEPS)
    try:
        found = thermal.occupy(algebra, basis.f, spectrum, filling, guess, threshold, problem.progress)
    except OutOfBounds:
        spectrum = spectrum.covering(*basis.f.gershgorin())
        found = thermal.occupy(algebra, basis.f, spectrum, filling, guess, threshold, problem.progress)
    k, unknown = basis.factor.out_of(algebra, found.x, threshold), Errors(math.inf, math.inf)
    defect = algebra.product(found.x, found.x, _LOOSEST, -1, (1, found.x), hermitian=True)
    idempotency = defect.norm() / math.sqrt(max(found.x.trace().real, 1))
    return Solution(
        basis, filling, spectrum, found.x, k, found.chemical_potential, unknown, idempotency, None, found.entropy
    )


def _observed(problem: Problem, solution: Solution) -> list[Array | float]:
    """The energy, the entropy term and the populations, with the count mended as it will be."""
    basis, states = solution.basis, problem.filling.states
    k = basis.algebra.give(solution.k, problem.h.layout, problem.dtype)
    populations = traces_by_atom(k, problem.s)
    factor, energy = states / populations.sum() if states else 1, trace_product(solution.k, basis.h)
    problem.progress.step("audit", basis.threshold, solution.k, energy, populations.sum())
    return [factor * energy, problem.filling.temperature * solution.entropy, factor * populations]


def _at_a_temperature(problem: Problem, goal: Errors, threshold: float, start: Solution | None) -> Solution:
    """There is no idempotency to audit, so each attempt is compared with a looser one."""
    basis, guess = (start.basis, start.chemical_potential) if start else (None, None)
    threshold, before, last, weight = (
        threshold / _THERMAL_STEP / _FIRST_THRESHOLD,
        None,
        math.inf,
        problem.electrons_per_state,
    )
    threshold = min(max(threshold, TIGHTEST / _THERMAL_STEP), _LOOSEST)
    for _ in range(_MOST_ATTEMPTS):
        basis = orthonormal(problem, threshold, basis)
        solution = _thermal_attempt(problem, basis, guess)
        now, guess = _observed(problem, solution), solution.chemical_potential
        if before:
            energy, entropy_term, charge = (
                _LEFT_OVER * np.abs(np.subtract(new, old)).max() for new, old in zip(now, before, strict=True)
            )
            error = weight * (energy + entropy_term) / len(problem.h.layout) + rounding(
                problem, basis, basis.algebra.dtype
            )
            solution = replace(solution, errors=Errors(float(error), float(weight * charge)))
            excess = solution.errors.over(goal)
            if excess <= 1 or threshold <= TIGHTEST or (excess > last and threshold < _ROUNDING):
                break
            last = excess
        before, threshold = now, threshold * _THERMAL_STEP
    return solution


def solve(problem: Problem, goal: Errors, threshold: float, start: Solution | None) -> Solution:
    """The errors are over the goal only if rounding keeps them there."""
    return (_at_a_temperature if problem.filling.temperature else _at_zero_temperature)(problem, goal, threshold, start)
