"""The density matrix of each spin, to an accuracy or within a cut-off, with the doubts that it deserves."""

import contextlib
import math
from dataclasses import replace

from multiply import InputError, product
from multiply.primitives import deferring, populations_and_energy
from multiply.solvers import constants, routes
from multiply.solvers.common import ConvergenceError, Monitor, checked_hermitian, require_cutoff
from multiply.solvers.problem import Errors, Problem
from multiply.solvers.result import Density
from multiply.solvers.screened import solve as screened
from multiply.solvers.truncated import solve as truncated
from shared.base.errors import doubt

_PERIODIC_ACCURACY = 1e-5  # when none is named
_ROUGH = 3e-4  # an error for each atom, over the energy scale, that draws a warning


def to_accuracy(
    problems: list[Problem], accuracy: float | None, tolerance: float, start: object, method: str | None
) -> list[Density]:
    """For one spin, or for two that share a Fermi level.

    With no accuracy, a molecule is solved to rounding, and only an error over `tolerance` is remarked on.
    """
    layout, dtype = problems[0].h.layout, problems[0].dtype
    to_rounding = accuracy is None and not layout.periodic
    usual = tolerance if to_rounding else _PERIODIC_ACCURACY * len(problems) * problems[0].electrons_per_state / 2
    answers, method, reason = routes.solve(routes.Request(problems, accuracy or usual, to_rounding, start), method)

    goal, dropped = answers[0].goal, answers[0].density.dropped
    own_errors = sum((answer.own_errors for answer in answers), Errors(0, 0))
    errors = sum((answer.errors for answer in answers), Errors(0, 0))
    promised = goal if accuracy else Errors(math.inf, constants.CHARGE)
    if dropped and layout.rank == 0:
        doubt(f"S is singular or nearly so: {dropped} of its {problems[0].orbitals} directions were dropped")
    if (own_errors.over(goal) > 1 or errors.over(promised) > 1.1) and layout.rank == 0:
        doubt(
            f"the accuracy of {goal.energy:g} was not reached: the energy may be off by {errors.energy:.1e} for each "
            f"atom, and a charge by {errors.charge:.1e}. Rounding in {dtype} sets that limit, which an "
            "ill-conditioned S or a narrow gap raises"
        )
    return [replace(answer.density, method=method, reason=reason) for answer in answers]


def _assessed(problem: Problem, density: Density) -> Density:
    """With the edges of the gap and an error, and a chemical potential that lies between those edges."""
    solution = screened.assessed(problem, density.matrix)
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
    with deferring(h.layout):
        found = truncated.solve(h, s, problem.filling.states, weight, settings, monitor)
    by_atom, energy = populations_and_energy(found.k, s, h)
    populations = weight * by_atom
    density = Density(
        matrix=found.k,
        auxiliary=found.auxiliary,
        energy=weight * energy,
        electrons=float(populations.sum()),
        chemical_potential=found.chemical_potential,
        idempotency=found.idempotency,
        populations=populations,
        method=settings.method,
        reason="it was asked for",
        _weighted=lambda: product(found.k @ h, found.k, pattern=found.k).symmetrised(),
    )
    with contextlib.suppress(ConvergenceError, InputError):  # too little memory, say: the result stands without it
        with deferring(h.layout):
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
        method=up.method,
        reason=up.reason,
        dropped=max(up.dropped, down.dropped),
    )
