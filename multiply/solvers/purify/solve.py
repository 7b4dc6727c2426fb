"""The density matrix of one spin by screened products: the first threshold, and what is read from the solution."""

from dataclasses import replace

from multiply import Matrix
from multiply.matrix import stored_of
from multiply.primitives import deferring, longest_row
from multiply.solvers.common import silent
from multiply.solvers.problem import Errors, Problem
from multiply.solvers.progress import Progress
from multiply.solvers.purify import constants, ground, thermal, verdict
from multiply.solvers.purify.basis import Consent, Prepared, orthonormal
from multiply.solvers.purify.gapless import TooFar
from multiply.solvers.purify.solution import Solution
from multiply.solvers.purify.sp2 import polished
from multiply.solvers.purify.spins import JoinedSpins
from multiply.solvers.result import Answer, density_of
from multiply.solvers.route import Request
from multiply.spectral.spectrum import Spectrum
from shared.space.sites import MOST_CELLS, OutOfReach


def threshold_for(problem: Problem, accuracy: float, to_rounding: bool) -> float:
    """Returns the threshold of the first attempt."""
    if to_rounding:
        return constants.TO_ROUNDING
    for_energy = constants.THRESHOLD_FOR_ENERGY * accuracy / problem.scale
    for_charges = constants.THRESHOLD_FOR_CHARGES * problem.goal(accuracy).charge
    return max(min(for_energy, for_charges, constants.LOOSEST), constants.TIGHTEST)


def _edges(solution: Solution, problem: Problem, states: float) -> tuple[float | None, float | None]:
    if solution.edges is None or problem.filling.temperature:
        return None, None
    homo, lumo = solution.edges
    return homo if states > 0.5 else None, lumo if states < problem.orbitals - 0.5 else None


def _one_spin(given: Problem, request: Request, consent: Consent) -> Answer:
    try:
        with deferring(given.h.layout):
            return _answer(given, request, consent)
    except OutOfReach:  # a step between two checks of the range can go that far
        raise TooFar.at(given.filling.temperature, f"reaches beyond {MOST_CELLS:,} cells") from None


def _answer(given: Problem, request: Request, consent: Consent) -> Answer:
    problem = replace(Prepared.of(given), charge=given.goal(request.accuracy).charge, consent=consent)
    filling, goal, start = problem.filling, problem.goal(request.accuracy), request.start
    threshold = threshold_for(problem, request.accuracy, request.to_rounding)
    stages = thermal if filling.temperature else ground
    solution = stages.solve(problem, goal, threshold, start if isinstance(start, Solution) else None)

    solution.basis.factor.forget_adjoint()  # K on atoms takes its memory
    k = problem.as_given(solution.basis.algebra, solution.k, solution.screen)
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


def solve(request: Request, consent: Consent) -> list[Answer]:
    if len(problems := request.problems) == 1:
        return [_one_spin(problems[0], request, consent)]
    joined = JoinedSpins(*problems)
    answer = _one_spin(joined.problem, request, consent)
    both, halves = answer.density, [Errors(errors.energy / 2, errors.charge / 2) for errors in answer[2:]]

    def of_spin(spin: int) -> Answer:
        own = density_of(
            problems[spin], joined.part(spin, both.matrix), None, both.chemical_potential, both.idempotency
        )
        figures = {
            name: getattr(own, name) for name in ("matrix", "auxiliary", "energy", "electrons", "own_populations")
        }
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
    basis = orthonormal(problem, constants.ASSESSED_AT, None)
    algebra, k = basis.algebra, basis.algebra.hermitian_part(stored_of(density_matrix))
    sz = algebra.product(basis.s, basis.factor.z, constants.ASSESSED_AT)
    x = algebra.product(sz.H, algebra.product(k, sz, constants.ASSESSED_AT), constants.ASSESSED_AT, hermitian=True)
    x = polished(algebra, x, constants.ASSESSED_AT, quiet)
    return verdict.assessed(problem, basis, Spectrum.of(algebra, basis.f, 20), x, k)
