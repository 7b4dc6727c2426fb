"""At a temperature: the ground state where the gap is too wide for it to matter, and otherwise an expansion."""

import contextlib
import math
from dataclasses import replace

from multiply.solvers.common import NoGap
from multiply.solvers.problem import Errors
from multiply.solvers.purify import constants, foe, ground, sp2, thermal_audit
from multiply.solvers.purify.basis import Orthonormal, Prepared, orthonormal
from multiply.solvers.purify.folding import OutOfBounds
from multiply.solvers.purify.solution import Solution
from multiply.spectral.spectrum import Spectrum


def least_gap(problem: Prepared, threshold: float) -> float:
    """Returns the gap that makes the temperature negligible."""
    return 2 * problem.filling.temperature * math.log(problem.orbitals / threshold) / constants.TRUSTED_GAP


def _without_excitations(problem: Prepared, goal: Errors, threshold: float, start: Solution | None) -> Solution | None:
    """No state has more than exp(−distance from μ / kT) of an electron or a hole."""
    filling, temperature = problem.filling, problem.filling.temperature
    if filling.states is not None and abs(filling.states - round(filling.states)) > 1e-9:
        return None
    cold = replace(filling, states=filling.states and round(filling.states), temperature=0.0)
    as_if_cold = replace(problem, filling=cold, least_gap=least_gap(problem, threshold))
    with contextlib.suppress(NoGap):
        solution = ground.solve(as_if_cold, goal, threshold, start)
        assert solution.edges
        mu, (homo, lumo) = solution.chemical_potential, solution.edges
        distance = constants.TRUSTED_GAP * min(mu - homo, lumo - mu)
        excited = problem.orbitals * math.exp(-distance / temperature)
        moved = problem.electrons_per_state * excited
        span = lumo - homo + (0 if filling.states else abs(mu))
        errors = solution.errors + Errors(moved * span / problem.atoms, moved)
        if excited < threshold and errors.over(goal) <= max(solution.errors.over(goal) * 1.01, 1):
            return replace(solution, errors=errors)
    return None


def _expanded(
    problem: Prepared, basis: Orthonormal, spectrum: Spectrum, guess: float | None, threshold: float
) -> Solution:
    algebra, filling = basis.algebra, problem.filling
    mu = guess if filling.chemical_potential is None else filling.chemical_potential
    if mu is None:
        rough = replace(basis, threshold=threshold)
        mu = sp2.fermi_level(rough, spectrum, filling, constants.FIRST_LEVEL * filling.temperature, problem.progress)
    x, mu, entropy = foe.occupy(algebra, basis.f, spectrum, filling, mu, threshold, problem.progress)
    k = basis.factor.out_of(algebra, x, basis.factor.tightened(threshold))
    defect = algebra.product(x, x, constants.LOOSEST, -1, (1, x), hermitian=True)
    idempotency = math.sqrt(defect.moments.square / max(x.moments.trace, 1))
    return Solution(basis, filling, spectrum, x, k, mu, entropy=entropy, idempotency=idempotency)


def _attempt(problem: Prepared, threshold: float, earlier: Orthonormal | None, guess: float | None) -> Solution:
    """An error in F changes the occupations by its size over kT, and the basis is screened for that."""
    share = min(constants.THERMAL_WIDTH * problem.filling.temperature / problem.scale, 1)
    basis = orthonormal(problem, max(share * threshold, constants.TIGHTEST), earlier, single=False)
    spectrum = Spectrum.of(basis.algebra, basis.f, constants.THERMAL_BOUND_STEPS)
    try:
        solution = _expanded(problem, basis, spectrum, guess, threshold)
    except OutOfBounds:
        solution = _expanded(problem, basis, spectrum.covering(*basis.f.gershgorin()), guess, threshold)
    finer = max(constants.REFERENCE_THRESHOLD * basis.threshold, constants.TIGHTEST)
    reference = Orthonormal.of(problem, basis.algebra, finer, basis)
    return replace(solution, errors=thermal_audit.errors(problem, solution, reference, threshold))


def solve(problem: Prepared, goal: Errors, threshold: float, start: Solution | None) -> Solution:
    """The errors are over the goal only if rounding keeps them there."""
    was_expanded = start is not None and start.edges is None
    if not was_expanded and (solution := _without_excitations(problem, goal, threshold, start)):
        return solution
    basis = start.basis if start else None
    guess = start.chemical_potential if start and start.filling == problem.filling else None
    threshold, last_excess = max(constants.THERMAL_THRESHOLD * threshold, constants.TIGHTEST), math.inf
    for _ in range(constants.MOST_ATTEMPTS):
        solution = _attempt(problem, threshold, basis, guess)
        excess = solution.errors.over(goal)
        is_stuck = threshold == constants.TIGHTEST or (excess > last_excess and threshold < constants.NEAR_ROUNDING)
        if excess <= 1 or is_stuck:
            break
        basis, guess, last_excess = solution.basis, solution.chemical_potential, excess
        threshold = max(threshold * max(constants.AIM / excess, constants.STEEPEST), constants.TIGHTEST)
    assert solution
    return solution
