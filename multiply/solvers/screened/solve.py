"""The density matrix of one spin by screened products: the first threshold, and what is read from the solution."""

from multiply import Matrix
from multiply.primitives import rescale, traces_by_atom
from multiply.solvers import constants
from multiply.solvers.common import silent, trace_product
from multiply.solvers.problem import Errors, Problem
from multiply.solvers.progress import Progress
from multiply.solvers.result import Answer, Density
from multiply.solvers.screened import ground, thermal, verdict
from multiply.solvers.screened.basis import Prepared, orthonormal
from multiply.solvers.screened.solution import Solution
from multiply.solvers.screened.sp2 import polished
from multiply.solvers.screened.spectrum import Spectrum

_TO_ROUNDING = 1e-14  # a threshold
_ASSESSED_AT = 3e-4  # the threshold at which another solver's K is audited


def first_threshold(problem: Problem, goal: Errors) -> float:
    for_energy = constants.THRESHOLD_FOR_ENERGY * goal.energy / problem.scale
    for_charges = constants.THRESHOLD_FOR_CHARGES * goal.charge
    return max(min(for_energy, for_charges, constants.LOOSEST), constants.TIGHTEST)


def _edges(solution: Solution, problem: Problem, states: float) -> tuple[float | None, float | None]:
    if solution.edges is None or problem.filling.temperature:
        return None, None
    homo, lumo = solution.edges
    return homo if states > 0.5 else None, lumo if states < problem.orbitals - 0.5 else None


def solve(given: Problem, accuracy: float, to_rounding: bool, start: object) -> Answer:
    """`start` is what an earlier result kept. With `to_rounding`, the accuracy only says what error will do."""
    problem = Prepared.of(given)
    weight, filling, goal = problem.electrons_per_state, problem.filling, problem.goal(accuracy)
    threshold = _TO_ROUNDING if to_rounding else first_threshold(problem, goal)
    route = thermal if filling.temperature else ground
    with problem.h.layout.deferred_errors():
        solution = route.solve(problem, goal, threshold, start if isinstance(start, Solution) else None)

    k = problem.as_given(solution.basis.algebra, solution.k)
    populations = weight * traces_by_atom(k, given.s)
    if filling.states:
        rescale(k, weight * filling.states / populations.sum())
        populations *= weight * filling.states / populations.sum()
    homo, lumo = _edges(solution, problem, populations.sum() / weight)
    errors = solution.errors + solution.rounding(given, given.dtype, k, problem.given_factor_size(solution.basis))
    density = Density(
        matrix=k,
        auxiliary=k,
        energy=weight * trace_product(given.h, k),
        electrons=float(populations.sum()),
        chemical_potential=solution.chemical_potential,
        idempotency=solution.idempotency,
        error=errors.energy,
        populations=populations,
        homo=homo,
        lumo=lumo,
        entropy_term=-weight * filling.temperature * solution.entropy,
        _kept=solution,
        _weighted=lambda: solution.energy_weighted(problem),
    )
    return Answer(density, goal, solution.errors, errors)


def assessed(given: Problem, density_matrix: Matrix) -> Solution:
    """The edges of the gap and the errors of another solver's K."""
    quiet = Progress(silent, given.electrons_per_state)
    problem = Prepared(given.h, given.s, given.filling, given.electrons_per_state, quiet, given.dtype)
    basis = orthonormal(problem, _ASSESSED_AT, None)
    algebra, k = basis.algebra, basis.algebra.hermitian_part(density_matrix)
    sz = algebra.product(basis.s, basis.factor.z, _ASSESSED_AT)
    x = algebra.product(sz.H, algebra.product(k, sz, _ASSESSED_AT), _ASSESSED_AT, hermitian=True)
    x = polished(algebra, x, _ASSESSED_AT, quiet)
    return verdict.assessed(problem, basis, Spectrum.of(algebra, basis.f, 20), x, k)
