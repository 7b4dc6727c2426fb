"""The density matrix of each spin, to an accuracy or within a cut-off, with the doubts that it deserves."""

import contextlib
import math
from dataclasses import replace

from multiply import InputError, Matrix
from multiply.primitives import crossed_heights, deferring, on_atoms, populations_and_energy, room
from multiply.solvers import constants, routes, zero
from multiply.solvers.common import ConvergenceError, Monitor, checked_hermitian, require_cutoff
from multiply.solvers.problem import Errors, Problem
from multiply.solvers.purify import solve as purify
from multiply.solvers.result import Density, findings_for, kept_by
from multiply.solvers.route import Request
from multiply.solvers.truncated import solve as truncated
from multiply.solvers.truncated.constants import DOUBTFUL
from multiply.spectral.grid import Grid
from shared.base.errors import doubt
from shared.base.memory import OutOfMemory
from shared.space.sites import OutOfReach


def to_accuracy(
    problems: list[Problem],
    accuracy: float | None,
    tolerance: float,
    start: Density | None,
    method: str | None,
    grid: Grid | None,
) -> list[Density]:
    """Solves for one spin, or for two that share a Fermi level.

    With no accuracy, a molecule is solved to rounding, and only an error over `tolerance` is remarked on.
    """
    layout, dtype = problems[0].h.layout, problems[0].dtype
    to_rounding = accuracy is None and not layout.periodic
    usual = (
        tolerance if to_rounding else constants.PERIODIC_ACCURACY * len(problems) * problems[0].electrons_per_state / 2
    )
    offset = zero.offset_of(problems)
    shifted = [zero.lowered(problem, offset) for problem in problems]
    findings = findings_for((problems[0].orbitals, accuracy or usual, problems[0].filling.temperature), start)
    setting = crossed_heights(shifted[0].h, shifted[0].s), room(layout), grid
    answers = routes.solve(Request(shifted, accuracy or usual, to_rounding, kept_by(start), findings, *setting), method)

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
    return [zero.raised(answer.density, offset) for answer in answers]


def _assessed(problem: Problem, density: Density) -> Density:
    """Adds the edges of the gap and an error, and a chemical potential that lies between those edges."""
    solution = purify.assessed(problem, density.matrix)
    assert solution.edges
    (homo, lumo), mu = solution.edges, density.chemical_potential
    if not homo < lumo:
        return density
    margin = (lumo - homo) / 4  # the edges err outwards
    mu = mu if homo + margin < mu < lumo - margin else solution.chemical_potential
    return replace(density, chemical_potential=mu, homo=homo, lumo=lumo, error=solution.errors.energy)


def _density_from(problem: Problem, found: truncated.Truncated, method: str) -> Density:
    h, weight = found.setup.h, problem.electrons_per_state
    by_atom, states, energy = populations_and_energy(found.k, found.setup.s, h)
    density = Density(
        matrix=found.k,
        auxiliary=found.found.matrix,
        energy=weight * energy,
        electrons=weight * states,
        chemical_potential=found.found.chemical_potential,
        idempotency=found.idempotency,
        own_populations=weight * by_atom,
        method=method,
        reason="it was asked for",
        _kept=found,
        _weighted=found.energy_weighted,
    )
    with contextlib.suppress(ConvergenceError, OutOfMemory, OutOfReach):  # the result stands without it
        with deferring(h.layout):
            assessed = _assessed(problem, density)
        density = assessed
    return density


def within_cutoff(
    problem: Problem, settings: truncated.Settings, monitor: Monitor, start: Density | Matrix | None
) -> Density:
    """LNV cannot tell that an earlier L fills the wrong states, so a start counts only while a gap is found."""
    require_cutoff(problem.h, settings.cutoff)
    h, s, weight = checked_hermitian("H", problem.h), checked_hermitian("S", problem.s), problem.electrons_per_state
    if not problem.filling.states:
        raise InputError("a spin with no electrons needs the default solver: leave out cutoff= and method=")
    arguments, density = (h, s, problem.filling.states, weight, settings, monitor), None
    earlier = kept_by(start) if isinstance(start, Density) and start.homo is not None else start
    if isinstance(earlier, truncated.Truncated | Matrix) and settings.method == "lnv":
        earlier = on_atoms(earlier) if isinstance(earlier, Matrix) else earlier
        with deferring(h.layout):
            restarted = truncated.restarted(earlier, *arguments)
        density = _density_from(problem, restarted, settings.method) if restarted else None
    if density is None or density.homo is None:
        with deferring(h.layout):
            found = truncated.solve(*arguments)
        density = _density_from(problem, found, settings.method)
    cause = truncated.likely_cause(settings.cutoff)
    if h.layout.rank == 0 and density.idempotency > DOUBTFUL:
        doubt(f"the density matrix is {density.idempotency:.2g} from idempotent, so its energy is rough. {cause}")
    elif h.layout.rank == 0 and settings.method == "purification":  # which, unlike LNV, may err either way
        if density.error is None:
            doubt(f"the error of the energy could not be measured, and may be large. {cause}")
        elif density.error > constants.ROUGH * problem.scale:
            doubt(f"the energy may be off by {density.error:.1e} for each atom. {cause}")
    return density


def both_spins(up: Density, down: Density) -> Density:
    k = (up.matrix + down.matrix) / 2
    return Density(
        matrix=k,
        auxiliary=k if up.auxiliary is up.matrix else (up.auxiliary + down.auxiliary) / 2,
        energy=up.energy + down.energy,
        electrons=up.electrons + down.electrons,
        chemical_potential=(up.chemical_potential + down.chemical_potential) / 2,
        idempotency=max(up.idempotency, down.idempotency),
        error=None if up.error is None or down.error is None else up.error + down.error,
        populations=None if up.populations is None or down.populations is None else up.populations + down.populations,
        own_populations=up.own_populations + down.own_populations,
        homo=max((one.homo for one in (up, down) if one.homo is not None), default=None),
        lumo=min((one.lumo for one in (up, down) if one.lumo is not None), default=None),
        entropy_term=up.entropy_term + down.entropy_term,
        spins=(up, down),
        method=up.method,
        reason=up.reason,
        dropped=max(up.dropped, down.dropped),
    )
