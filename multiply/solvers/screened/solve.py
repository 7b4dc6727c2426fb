"""The density matrix of one spin by screened products: the first threshold, and what is read from the solution."""

from dataclasses import replace

from multiply import Matrix
from multiply.primitives import deferring, longest_row
from multiply.solvers import constants
from multiply.solvers.common import silent
from multiply.solvers.problem import Errors, Problem
from multiply.solvers.progress import Progress
from multiply.solvers.result import Answer, density_of
from multiply.solvers.screened import ground, thermal, verdict
from multiply.solvers.screened.basis import Prepared, orthonormal
from multiply.solvers.screened.solution import Solution
from multiply.solvers.screened.sp2 import polished
from multiply.solvers.screened.spectrum import Spectrum
from multiply.solvers.screened.spins import JoinedSpins

_TO_ROUNDING = 1e-14  # a threshold
_ASSESSED_AT = 3e-4  # the threshold at which another solver's K is audited


def threshold_for(problem: Problem, accuracy: float, to_rounding: bool) -> float:
    """That of the first attempt."""
    if to_rounding:
        return _TO_ROUNDING
    for_energy = constants.THRESHOLD_FOR_ENERGY * accuracy / problem.scale
    for_charges = constants.THRESHOLD_FOR_CHARGES * problem.goal(accuracy).charge
    return max(min(for_energy, for_charges, constants.LOOSEST), constants.TIGHTEST)


def can_start_from(kept: object) -> bool:
    return isinstance(kept, Solution)


def _edges(solution: Solution, problem: Problem, states: float) -> tuple[float | None, float | None]:
    if solution.edges is None or problem.filling.temperature:
        return None, None
    homo, lumo = solution.edges
    return homo if states > 0.5 else None, lumo if states < problem.orbitals - 0.5 else None


def _one_spin(given: Problem, accuracy: float, to_rounding: bool, start: object) -> Answer:
    with deferring(given.h.layout):
        return _answer(given, accuracy, to_rounding, start)


def _answer(given: Problem, accuracy: float, to_rounding: bool, start: object) -> Answer:
    problem = replace(Prepared.of(given), charge=given.goal(accuracy).charge)
    filling, goal, threshold = problem.filling, problem.goal(accuracy), threshold_for(problem, accuracy, to_rounding)
    route = thermal if filling.temperature else ground
    solution = route.solve(problem, goal, threshold, start if isinstance(start, Solution) else None)

    solution.basis.factor.forget_adjoint()  # K on atoms takes its memory
    k = problem.as_given(solution.basis.algebra, solution.k, solution.basis.screen)
    density = density_of(given, k, filling.states, solution.chemical_potential, solution.idempotency)
    homo, lumo = _edges(solution, problem, density.electrons / problem.electrons_per_state)
    sizes = longest_row(k), problem.given_factor_size(solution.basis)
    errors = solution.errors + given.rounding(given.dtype, *sizes, solution.resolution)
    density = replace(
        density,
        error=errors.energy,
        homo=homo,
        lumo=lumo,
        entropy_term=-problem.electrons_per_state * filling.temperature * solution.entropy,
        _kept=solution,
        _weighted=lambda: solution.energy_weighted(problem),
    )
    return Answer(density, goal, solution.errors, errors)


def solve(problems: list[Problem], accuracy: float, to_rounding: bool, start: object) -> list[Answer]:
    """For one spin, or for two whose filling counts the states of both. `accuracy` is for all of them together.

    `start` is what an earlier result kept. With `to_rounding`, the accuracy only says what error will do.
    """
    if len(problems) == 1:
        return [_one_spin(problems[0], accuracy, to_rounding, start)]
    joined = JoinedSpins(*problems)
    answer = _one_spin(joined.problem, accuracy, to_rounding, start)
    both, halves = answer.density, [Errors(errors.energy / 2, errors.charge / 2) for errors in answer[2:]]

    def of_spin(spin: int) -> Answer:
        own = density_of(
            problems[spin], joined.part(spin, both.matrix), None, both.chemical_potential, both.idempotency
        )
        figures = {name: getattr(own, name) for name in ("matrix", "auxiliary", "energy", "electrons", "populations")}
        density = replace(
            both,
            **figures,
            error=halves[1].energy,
            entropy_term=both.entropy_term / 2,
            _weighted=lambda: joined.part(spin, both.energy_weighted()),
        )
        return Answer(density, answer.goal, *halves)

    return [of_spin(0), of_spin(1)]


def assessed(given: Problem, density_matrix: Matrix) -> Solution:
    """The edges of the gap and the errors of another solver's K."""
    quiet = Progress(silent, given.electrons_per_state)
    problem = Prepared.plain(replace(given, progress=quiet))
    basis = orthonormal(problem, _ASSESSED_AT, None)
    algebra, k = basis.algebra, basis.algebra.hermitian_part(density_matrix)
    sz = algebra.product(basis.s, basis.factor.z, _ASSESSED_AT)
    x = algebra.product(sz.H, algebra.product(k, sz, _ASSESSED_AT), _ASSESSED_AT, hermitian=True)
    x = polished(algebra, x, _ASSESSED_AT, quiet)
    return verdict.assessed(problem, basis, Spectrum.of(algebra, basis.f, 20), x, k)
