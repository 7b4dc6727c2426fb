"""The density matrix of one spin, by either family of solvers, with what is read from it."""

import contextlib
from dataclasses import replace

from multiply import InputError, product
from multiply.solvers.common import ConvergenceError, Monitor, checked_hermitian, require_cutoff, silent, trace_product
from multiply.solvers.progress import Progress
from multiply.solvers.result import Density
from multiply.solvers.screened import ground
from multiply.solvers.screened import solve as screened
from multiply.solvers.screened.basis import Problem
from multiply.solvers.screened.solution import Errors, Solution, rounding
from multiply.solvers.screened.sp2 import polished
from multiply.solvers.screened.spectrum import Spectrum
from multiply.solvers.truncated import solve as truncated
from multiply.tile_algebra import rescale, traces_by_atom
from shared.base.errors import doubt

_PERIODIC_ACCURACY = 1e-5  # when none is named
_TO_ROUNDING = 1e-14  # the threshold for a molecule when no accuracy is named
_ASSESSED_AT = 3e-4  # the threshold at which a result within a cut-off is audited
_ROUGH = 3e-4  # an error for each atom, over the energy scale, that draws a warning


def _edges(solution: Solution, states: float) -> dict[str, float | None]:
    if solution.edges is None:
        return {}
    is_full = states > solution.basis.algebra.orbitals - 0.5
    return {"homo": None if states < 0.5 else solution.edges[0], "lumo": None if is_full else solution.edges[1]}


def to_accuracy(given: Problem, accuracy: float | None, tolerance: float, start: Solution | None) -> Density:
    """With no accuracy, a molecule is solved to rounding, and only an error over `tolerance` is remarked on."""
    problem = given.with_orthonormal_atoms()
    layout, weight, filling = problem.h.layout, problem.electrons_per_state, problem.filling
    if accuracy is None and not layout.periodic:
        goal, threshold = screened.goal_for(problem, tolerance), _TO_ROUNDING
    else:
        goal = screened.goal_for(problem, accuracy or _PERIODIC_ACCURACY * weight / 2)
        threshold = screened.threshold_for(problem, goal)
    with layout.deferred_errors():
        solution = screened.solve(problem, goal, threshold, start)

    k = problem.given(solution.basis.algebra, solution.k)
    populations = weight * traces_by_atom(k, given.s)
    if filling.states:
        rescale(k, weight * filling.states / populations.sum())
        populations *= weight * filling.states / populations.sum()
    errors = Errors(solution.errors.energy + rounding(problem, solution.basis, problem.dtype), solution.errors.charge)
    if max(solution.errors.over(goal), errors.over(goal) / 1.1 * bool(accuracy)) > 1 and layout.rank == 0:
        doubt(
            f"the accuracy of {goal.energy:g} was not reached: the energy may be off by {errors.energy:.1e} for each "
            f"atom, and a charge by {errors.charge:.1e}. Rounding in {problem.dtype} sets that limit, which an "
            "ill-conditioned S or a narrow gap raises"
        )
    return Density(
        matrix=k,
        auxiliary=k,
        energy=weight * trace_product(given.h, k),
        electrons=float(populations.sum()),
        chemical_potential=solution.chemical_potential,
        idempotency=solution.idempotency,
        error=errors.energy,
        populations=populations,
        entropy_term=-weight * filling.temperature * solution.entropy,
        _solution=solution,
        _weighted=lambda: solution.energy_weighted(problem),
        **_edges(solution, populations.sum() / weight),  # type: ignore[arg-type]
    )


def _assessed(problem: Problem, density: Density) -> Density:
    """With the edges of the gap and an error, and a chemical potential that lies between those edges."""
    quiet = replace(problem, progress=Progress(silent, problem.electrons_per_state))
    basis = screened.orthonormal(quiet, _ASSESSED_AT, None)
    algebra, k = basis.algebra, basis.algebra.hermitian_part(density.matrix)
    sz = algebra.product(basis.s, basis.factor.z, _ASSESSED_AT)
    x = algebra.product(sz.H, algebra.product(k, sz, _ASSESSED_AT), _ASSESSED_AT, hermitian=True)
    x = polished(algebra, x, _ASSESSED_AT, quiet.progress)
    solution = ground.assessed(quiet, basis, Spectrum.of(algebra, basis.f, 20), x, k)
    assert solution.edges
    (homo, lumo), mu = solution.edges, density.chemical_potential
    if not homo < lumo:
        return density
    margin = (lumo - homo) / 4  # the edges err outwards
    mu = mu if homo + margin < mu < lumo - margin else solution.chemical_potential
    return replace(density, chemical_potential=mu, homo=homo, lumo=lumo, error=solution.errors.energy)


def within_cutoff(problem: Problem, settings: truncated.Settings, monitor: Monitor) -> Density:
    require_cutoff(problem.h, settings.cutoff)
    h, s, weight = checked_hermitian("H", problem.h), checked_hermitian("S", problem.s), problem.electrons_per_state
    if not problem.filling.states:
        raise InputError("a spin with no electrons needs the default solver: leave out cutoff= and method=")
    with h.layout.deferred_errors():
        found = truncated.solve(h, s, problem.filling.states, weight, settings, monitor)
    populations = weight * traces_by_atom(found.k, s)
    density = Density(
        matrix=found.k,
        auxiliary=found.auxiliary,
        energy=weight * trace_product(found.k, h),
        electrons=float(populations.sum()),
        chemical_potential=found.chemical_potential,
        idempotency=found.idempotency,
        populations=populations,
        _weighted=lambda: product(found.k @ h, found.k, pattern=found.k).symmetrised(),
    )
    with contextlib.suppress(ConvergenceError, InputError):  # too little memory, say: the result stands without it
        with h.layout.deferred_errors():
            assessed = _assessed(problem, density)
        density = assessed
    cause = truncated.likely_cause(settings.cutoff)
    if h.layout.rank == 0 and found.idempotency > truncated.DOUBTFUL:
        doubt(f"the density matrix is {found.idempotency:.2g} from idempotent, so its energy is rough. {cause}")
    elif h.layout.rank == 0 and settings.method == "purification":  # which, unlike LNV, may err either way
        if density.error is None:
            doubt(f"the error of the energy could not be measured, and may be large. {cause}")
        elif density.error > _ROUGH * problem.scale:
            doubt(f"the energy may be off by {density.error:.1e} for each atom. {cause}")
    return density


def both_spins(up: Density, down: Density) -> Density:
    assert up.populations is not None and down.populations is not None
    k = (up.matrix + down.matrix) / 2
    return Density(
        matrix=k,
        auxiliary=k if up.auxiliary is up.matrix else (up.auxiliary + down.auxiliary) / 2,
        energy=up.energy + down.energy,
        electrons=up.electrons + down.electrons,
        chemical_potential=(up.chemical_potential + down.chemical_potential) / 2,
        idempotency=max(up.idempotency, down.idempotency),
        error=None if up.error is None or down.error is None else up.error + down.error,
        populations=up.populations + down.populations,
        homo=max((one.homo for one in (up, down) if one.homo is not None), default=None),
        lumo=min((one.lumo for one in (up, down) if one.lumo is not None), default=None),
        entropy_term=up.entropy_term + down.entropy_term,
        spins=(up, down),
    )
