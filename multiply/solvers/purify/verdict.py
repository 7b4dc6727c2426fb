"""The errors of a K at zero temperature, from what the audit measures, and the polish that can lessen them."""

import math
from dataclasses import replace
from typing import NamedTuple

from multiply.solvers.problem import Errors, Problem
from multiply.solvers.purify import audit, constants
from multiply.solvers.purify.basis import Orthonormal
from multiply.solvers.purify.edges import gap_edges
from multiply.solvers.purify.folding import OutOfBounds
from multiply.solvers.purify.solution import Solution
from multiply.spectral.spectrum import Spectrum
from multiply.spectral.zone import Edges
from multiply.tiles.matrix import Tiles, trace_products
from shared.base.arrays import Array


class _Audited(NamedTuple):
    solution: Solution  # with its errors
    states: float  # of the projector that is nearest to K
    bias: float  # K's count less that, before any polish


def _audited(
    problem: Problem, solution: Solution, goal: Errors | None, bias: float | None = None, columns: int = 0
) -> _Audited:
    """With a goal, K's count is going to be mended by a factor. Without one, K is judged as it is."""
    assert solution.edges
    basis, k = solution.basis, solution.k
    energy, states = trace_products((basis.h, k), (basis.s, k)).tolist()
    columns = columns or audit.usual_columns(basis.algebra.orbitals)
    found = audit.residuals(basis, k, solution.x, solution.edges.homo, solution.resolution, columns)
    surplus = float(found.states.mean())
    bias = surplus if bias is None else bias

    per_state, per_atom = problem.electrons_per_state, problem.electrons_per_state / problem.atoms
    near_share = min(constants.NEAR_ORBITALS / max(solution.x.moments.fill, 1), 1)
    per_row = per_state * near_share**constants.NEAR_POWER
    of_rotation = Errors(
        per_atom * found.rotation_energy,
        per_row * found.worst_angle + per_atom * constants.BIAS_WEIGHT * abs(bias),
    )
    mending_level = energy / states if goal and problem.filling.states and states else 0
    first_order = audit.upper_bound(found.energies - mending_level * found.states)
    of_defect = Errors(per_atom * first_order, per_row * found.worst_idempotency)
    sizes = k.moments.longest_row, basis.factor.size
    errors = of_rotation + of_defect + problem.rounding(basis.algebra.dtype, *sizes, solution.resolution)
    problem.progress.step("audit", errors.energy, k, energy, states)
    idempotency = found.idempotency / math.sqrt(max(states, 1))
    deviation = math.hypot(found.rotation, found.idempotency) / math.sqrt(basis.algebra.orbitals)
    audited = replace(
        solution, errors=errors, rotation_errors=of_rotation, idempotency=idempotency, deviation=deviation
    )
    return _Audited(audited, states - surplus, bias)


def unaudited(
    problem: Problem,
    basis: Orthonormal,
    spectrum: Spectrum,
    x: Tiles,
    k: Tiles,
    places: Array | None,
    edges: Edges | None = None,
) -> Solution:
    """Adds the edges of the gap, unless they are known. They are sought at `places` if those are given."""
    problem.progress.step("transform", basis.threshold, k)
    if edges is None:
        edges, places = gap_edges(basis, x, spectrum, places)
    mu = problem.filling.chemical_potential
    return Solution(basis, problem.filling, spectrum, x, k, edges.middle if mu is None else mu, edges, places)


def _polished_in_place(basis: Orthonormal, k: Tiles, threshold: float) -> Tiles:
    """McWeeny's step with S itself, which also mends what Z and the way back from X have lost."""
    algebra = basis.algebra
    ks = algebra.product(k, basis.s, threshold)
    defect = algebra.product(ks, k, threshold, -1, (1, k), hermitian=True)
    return algebra.product(algebra.shifted(ks, -0.5), defect, threshold, 2, (1, k), hermitian=True)


def assessed(problem: Problem, basis: Orthonormal, spectrum: Spectrum, x: Tiles, k: Tiles) -> Solution:
    """Another solver's K, as it is."""
    return _audited(problem, unaudited(problem, basis, spectrum, x, k, None), None).solution


def judged(problem: Problem, solution: Solution, goal: Errors) -> Solution:
    """K with its errors. While it misses the goal only for not being idempotent, it is polished."""
    basis, wanted = solution.basis, problem.filling.states
    assert solution.edges
    if not solution.edges.homo <= solution.chemical_potential <= solution.edges.lumo:
        raise OutOfBounds("the purification filled the wrong states")
    solution, states, bias = _audited(problem, solution, goal)
    if wanted is not None and not abs(states - wanted) < 0.5:
        raise OutOfBounds("the purification filled the wrong number of states")

    columns = audit.usual_columns(basis.algebra.orbitals)
    if columns <= constants.MOST_AUDIT_COLUMNS / 2 and 1 < solution.errors.charge / goal.charge < constants.NEAR_MISS:
        columns = constants.MOST_AUDIT_COLUMNS
        is_polish_first = (
            solution.errors.energy > goal.energy and solution.rotation_errors.over(goal) < constants.MOST_ROTATION
        )
        if not is_polish_first:
            solution, _, bias = _audited(problem, solution, goal, None, columns)

    threshold, last_excess = solution.screen, math.inf
    while solution.rotation_errors.over(goal) < (constants.MOST_ROTATION if last_excess == math.inf else 1):
        excess = solution.errors.over(goal)
        if not 1 < excess < last_excess / 1.5:
            break
        threshold, last_excess = (
            threshold
            * min(max(constants.POLISH_AIM / excess, constants.POLISH_FACTORS[0]), constants.POLISH_FACTORS[1]),
            excess,
        )
        solution = replace(solution, k=_polished_in_place(basis, solution.k, threshold))
        solution = _audited(problem, solution, goal, bias, columns).solution
    return solution
