"""One attempt at zero temperature, from nothing or from an earlier solution."""

import math
from dataclasses import replace
from typing import NamedTuple

from multiply import Matrix
from multiply.solvers.common import trace_product
from multiply.solvers.screened.audit import Audit, Rotation, audit, rotation
from multiply.solvers.screened.basis import Orthonormal, Problem
from multiply.solvers.screened.folding import OutOfBounds
from multiply.solvers.screened.response import RESOLUTION, response
from multiply.solvers.screened.solution import Errors, Solution, rounding
from multiply.solvers.screened.sp2 import polished, project
from multiply.solvers.screened.spectrum import Spectrum, gap_edges
from multiply.tile_algebra import TileAlgebra

_LANCZOS_STEPS = 16
_CHANGE_STEPS = 5
_SMALL_CHANGE = 0.05  # of the gap: up to here the first order serves
_POLISH = 0.03, 0.3  # the least and the most that a polish tightens the threshold by
_LOOK_CLOSER = 0.9  # of the goal
_MOST_ROTATION = 1.2  # of the goal; the defect adds a little to what is measured as rotation
# A charge feels only the errors within about this many orbitals of its atom, while screening spreads them over
# the whole row. Those that it leaves near by tend to have one sign, so they also show in the electron count.
# The weights are empirical, from molecules, liquids, and covalent and ionic solids in minimal to diffuse bases.
_NEAR = 150
_ROTATION_WEIGHT, _DEFECT_WEIGHT, _BIAS_WEIGHT = 0.4, 1.5, 6.0
_USUAL_SPAN, _MOST_SPAN = 4, 30  # transition energies over the gap: as those weights assume, and the most credited
_MARGIN = 2  # for the noise in the closer look


def _errors(
    problem: Problem, solution: Solution, found: Audit, closer: Rotation | None, level: float, bias: float
) -> tuple[Errors, Errors]:
    """In all, and the part that is the rotation of the occupied space, which no polish mends."""
    assert solution.edges
    basis, gap = solution.basis, max(solution.edges[1] - solution.edges[0], 1e-12 * solution.spectrum.width)
    second_order, angle = found.commutator / (2 * gap), found.worst_commutator / gap
    if closer:
        second_order = closer.commutator / (2 * max(closer.mean_gap / _MARGIN, gap))
        share = math.sqrt(min(closer.commutator / (found.commutator or 1), 1))
        angle = share * found.worst_commutator / min(max(closer.rms_gap / _USUAL_SPAN, gap), _MOST_SPAN * gap)
    per_atom = problem.electrons_per_state / len(problem.h.layout)
    near = problem.electrons_per_state * math.sqrt(min(_NEAR / max(basis.algebra.mean_fill(solution.k), 1), 1))
    rotation_errors = Errors(
        per_atom * second_order, near * _ROTATION_WEIGHT * angle + per_atom * _BIAS_WEIGHT * abs(bias)
    )
    energy = (
        rotation_errors.energy + per_atom * found.first_order(level) + rounding(problem, basis, basis.algebra.dtype)
    )
    return Errors(energy, rotation_errors.charge + near * _DEFECT_WEIGHT * found.worst_idempotency), rotation_errors


def _polished_in_place(basis: Orthonormal, k: Matrix, threshold: float) -> Matrix:
    """McWeeny's step with S itself, which also mends what Z and the way back from X have lost."""
    algebra = basis.algebra
    ks = algebra.product(k, basis.s, threshold)
    defect = algebra.product(ks, k, threshold, -1, (1, k), hermitian=True)
    return algebra.sum((1, k), (1, algebra.product(ks, defect, threshold, 2, (-1, defect), hermitian=True)))


class _Verdict(NamedTuple):
    solution: Solution  # with its errors
    states: float  # of the projector that is nearest to K
    bias: float  # K's count less that, before any polish


def _audited(problem: Problem, solution: Solution, goal: Errors | None, bias: float | None = None) -> _Verdict:
    basis, k = solution.basis, solution.k
    energy, states = trace_product(basis.h, k), trace_product(basis.s, k)
    found = audit(basis.algebra, basis.h, basis.s, k, basis.factor)
    surplus = float(found.states.mean())
    bias = surplus if bias is None else bias
    level = energy / states if goal and problem.filling.states else 0  # of the states that will mend the count
    errors, rotation_errors = _errors(problem, solution, found, None, level, bias)
    assert solution.edges
    if solution.edges[0] < solution.edges[1] and (goal is None or rotation_errors.over(goal) > _LOOK_CLOSER):
        closer = rotation(basis.algebra, basis.h, basis.s, k, basis.factor, basis.f, solution.x, solution.edges)
        errors, rotation_errors = _errors(problem, solution, found, closer, level, bias)
    problem.progress.step("audit", errors.energy, k, energy, states)
    idempotency = found.idempotency / math.sqrt(max(states, 1))
    return _Verdict(
        replace(solution, errors=errors, idempotency=idempotency, rotation_errors=rotation_errors),
        states - surplus,
        bias,
    )


def _unaudited(
    problem: Problem, basis: Orthonormal, spectrum: Spectrum, x: Matrix, k: Matrix, is_ours: bool = True
) -> Solution:
    problem.progress.step("transform", basis.threshold, k)
    edges, mu = (
        gap_edges(basis.algebra, basis.f, x, spectrum, basis.screen, is_ours),
        problem.filling.chemical_potential,
    )
    mu = sum(edges) / 2 if mu is None else mu
    return Solution(basis, problem.filling, spectrum, x, k, mu, Errors(math.inf, math.inf), math.inf, edges)


def assessed(problem: Problem, basis: Orthonormal, spectrum: Spectrum, x: Matrix, k: Matrix) -> Solution:
    """Another solver's K, as it is."""
    return _audited(problem, _unaudited(problem, basis, spectrum, x, k, is_ours=False), None).solution


def _judged(problem: Problem, basis: Orthonormal, spectrum: Spectrum, x: Matrix, k: Matrix, goal: Errors) -> Solution:
    """K with its errors. While it misses the goal only for not being idempotent, it is polished."""
    wanted, threshold, last = problem.filling.states, basis.screen, math.inf
    solution, states, bias = _audited(problem, _unaudited(problem, basis, spectrum, x, k), goal)
    assert solution.edges
    (homo, lumo), mu = solution.edges, solution.chemical_potential
    if not homo <= mu <= lumo or (wanted is not None and not abs(states - wanted) < 0.5):
        raise OutOfBounds("the purification filled the wrong states")
    while (
        1 < (excess := solution.errors.over(goal)) < last / 2
        and solution.rotation_errors
        and solution.rotation_errors.over(goal) < _MOST_ROTATION
    ):
        threshold, last = threshold * min(max(0.5 / excess, _POLISH[0]), _POLISH[1]), excess
        solution = replace(solution, k=_polished_in_place(basis, solution.k, threshold))
        solution = _audited(problem, solution, goal, bias).solution
    return solution


def _purified(
    problem: Problem, basis: Orthonormal, spectrum: Spectrum, edges: tuple[float, float] | None, goal: Errors
) -> Solution:
    x = project(basis.algebra, basis.f, spectrum, edges, problem.filling, basis.screen, problem.progress)
    return _judged(problem, basis, spectrum, x, basis.factor.out_of(basis.algebra, x, basis.threshold), goal)


def afresh(problem: Problem, basis: Orthonormal, goal: Errors, cautious: bool) -> Solution:
    """A cautious attempt takes bounds that are certain, and folds nothing."""
    spectrum, filling = Spectrum.of(basis.algebra, basis.f, _LANCZOS_STEPS), problem.filling
    if cautious:
        spectrum = spectrum.covering(*basis.f.gershgorin())
        edges = None
    elif filling.chemical_potential is None:
        edges = spectrum.outer_edges(filling.states or 0)
    else:
        edges = spectrum.levels_around(filling.chemical_potential)
    if filling.chemical_potential is not None:
        spectrum = spectrum.covering(filling.chemical_potential, filling.chemical_potential)
    return _purified(problem, basis, spectrum, edges, goal)


def updated(problem: Problem, algebra: TileAlgebra, earlier: Solution, goal: Errors) -> Solution:
    """From a solution with the same filling, on tiles that this one follows, and at its threshold."""
    assert earlier.edges
    old, threshold = earlier.basis, earlier.basis.threshold
    if is_same_overlap := old.serves(problem, algebra, threshold):
        basis, change = old.with_hamiltonian(problem, algebra, RESOLUTION)
    else:
        basis = Orthonormal.of(problem, algebra, threshold, old)
        change = algebra.sum((1, basis.f), (-1, algebra.carried(old.f)))
    shift = Spectrum.of(algebra, change, _CHANGE_STEPS)
    (homo, lumo), mu, theta = earlier.edges, problem.filling.chemical_potential, None
    spectrum = replace(earlier.spectrum, low=earlier.spectrum.low + shift.low, high=earlier.spectrum.high + shift.high)
    if mu is not None and not homo + shift.high < mu < lumo + shift.low:
        return afresh(problem, basis, goal, cautious=False)
    if shift.width < 2 * _SMALL_CHANGE * (lumo - homo):
        x = algebra.carried(earlier.x)
        theta = response(algebra, basis.f, x, change, spectrum, earlier.edges, basis.screen, problem.progress)
    if theta is None:
        if shift.width > lumo - homo:  # the old spectrum then says less than a new look
            return afresh(problem, basis, goal, cautious=False)
        return _purified(problem, basis, spectrum, (homo + shift.low, lumo + shift.high), goal)

    x, size = algebra.sum((1, x), (1, theta)), algebra.norms(theta)[0]
    if size**2 > 0.02 * threshold:  # the second order shows
        x = polished(algebra, x, basis.screen, problem.progress)
    elif is_same_overlap:
        screen = max(min(threshold, RESOLUTION * size), 1e-3 * threshold)
        k = algebra.sum((1, earlier.k), (1, basis.factor.out_of(algebra, theta, screen)))
        return _judged(problem, basis, spectrum, x, k, goal)
    return _judged(problem, basis, spectrum, x, basis.factor.out_of(algebra, x, threshold), goal)
