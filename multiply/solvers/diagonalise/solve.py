"""Refining the k-grid, and what is read from the last one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from multiply.primitives import cell_heights, longest_row, total
from multiply.solvers.diagonalise import constants
from multiply.solvers.diagonalise.bands import Bands
from multiply.solvers.diagonalise.dense import ABSENT
from multiply.solvers.diagonalise.edges import KnownLevels, band_edges
from multiply.solvers.diagonalise.occupations import edges_by_point
from multiply.solvers.diagonalise.pockets import Pockets
from multiply.solvers.diagonalise.sampling import Sampling, common_gap, filled_states, narrowest_gap, sampled
from multiply.solvers.problem import Errors, Problem
from multiply.solvers.result import Answer, density_of
from multiply.solvers.route import Request
from multiply.spectral.grid import Grid, counts_for
from multiply.spectral.zone import Edges
from shared.base.arrays import Array


class NextGrid(NamedTuple):
    counts: Array
    length: float  # of its supercell, in Å
    keeps_all: bool  # of K
    reason: str  # for which the last one did not do; empty for the first


Permit = Callable[[NextGrid], None]  # is told of each grid before it is used, and may raise


@dataclass(frozen=True)
class Kept:
    """What is kept for a later solve to start from."""

    length: float  # of the last grid's supercell, in Å


def _next_length(history: list[tuple[float, float]], decay: float, dimensions: int) -> float:
    """Where the error, if it goes on falling as it has, will be well within the goal."""
    length, excess = history[-1]
    rate = constants.TRUSTED_DECAY * decay / length
    if len(history) > 1:
        rate = max(rate, math.log(history[-2][1] / excess) / (length - history[-2][0]))
    most = length * constants.GRID_GROWTH[dimensions - 1]
    return min(length + math.log(excess / constants.GRID_AIM) / rate, most) if rate > 0 else most


def _shortfall(errors: Errors, goal: Errors) -> str:
    if errors.energy / goal.energy >= errors.charge / goal.charge:
        return f"the energy may be off by {errors.energy:.1e} for each atom, where {goal.energy:.1e} is allowed"
    return f"a charge may be off by {errors.charge:.1e}, where {goal.charge:.1e} is allowed"


def _edges(bands: Bands, sampling: Sampling, problem: Problem, is_named: bool) -> tuple[list[Edges], float]:
    """Returns the edges of each spin, with ±ABSENT for those that are unknown, and the chemical potential."""
    filled = sampling.filled
    if problem.filling.temperature:
        return [Edges(-ABSENT, ABSENT)] * bands.spins, filled.chemical_potential
    known, full = KnownLevels(bands), np.rint(filled.states).astype(int)
    narrowest = narrowest_gap(bands, sampling.levels)
    edges = []
    for spin in (slice(n, n + 1) for n in range(bands.spins)):
        if is_named:
            homo, lumo = edges_by_point(sampling.levels[spin], full[spin])
            edges.append(Edges(float(homo.max()), float(lumo.min())))
        else:
            edges.append(band_edges(bands, known, sampling.points, sampling.levels, full, spin, narrowest))
    present = [edge for edge in common_gap(edges, problem, narrowest) if abs(edge) < ABSENT]
    mu = problem.filling.chemical_potential
    return edges, sum(present) / len(present) if mu is None else mu


def _answers(
    bands: Bands, problems: list[Problem], sampling: Sampling, length: float, goal: Errors, threshold: float | None
) -> list[Answer]:
    """The threshold is None for a grid that the caller has named, whose own error is then not known."""
    filled, answers = sampling.filled, []
    edges, mu = _edges(bands, sampling, problems[0], is_named=threshold is None)
    dropped = int((sampling.levels == ABSENT).sum(axis=2).max())
    for spin, problem in enumerate(problems):
        weight, occupations = problem.electrons_per_state, filled.occupations[spin]
        k = bands.matrix(sampling.states[spin], occupations, threshold)
        homo, lumo = (edge if abs(edge) < ABSENT else None for edge in edges[spin])
        density = density_of(problem, k, float(filled.states[spin]), mu, float(filled.idempotencies[spin]))

        # K has each block in its nearest image alone, so it differs from the grid's where H reaches further.
        unfolding = abs(density.energy - weight * filled.energies[spin]) / problem.atoms if bands.axes.any() else 0.0
        lapack = weight * np.finfo(float).eps * problem.norm * problem.orbitals / problem.atoms
        own = Errors(
            sampling.errors.energy / bands.spins + float(unfolding + lapack), sampling.errors.charge / bands.spins
        )
        factor_size = math.sqrt(total(bands.layout, bands.inverse_size, "MAX"))
        errors = own + problem.rounding(problem.dtype, longest_row(k), factor_size, sampling.resolution)
        density = replace(
            density,
            error=None if threshold is None else errors.energy,
            homo=homo,
            lumo=lumo,
            entropy_term=weight * float(filled.entropy_terms[spin]),
            dropped=dropped,
            _kept=Kept(length),
            _weighted=partial(bands.matrix, sampling.states[spin], occupations * filled.levels[spin], threshold),
        )
        answers.append(Answer(density, goal, own, errors))
        problem.progress.step("diagonalise", errors.energy, k, density.energy / weight, density.electrons / weight)
    return answers


def on_named_grid(request: Request, named: Grid, permit: Permit) -> list[Answer]:
    """Gives what a host code would find on its own grid. Nothing is refined, and no point lies between the grid's."""
    problem, bands = request.problems[0], Bands(request)
    grid = Grid(np.where(bands.axes, named.counts, 1), named.offsets * bands.axes, bands.is_real)
    permit(NextGrid(grid.counts, constants.FIRST_SUPERCELL, False, ""))
    states, filled = filled_states(bands, grid, problem.filling)
    narrowest = narrowest_gap(bands, filled.levels)
    resolution = 4 * problem.filling.temperature or common_gap([filled.edges], problem, narrowest).gap
    sampling = Sampling(states, filled, grid.points, filled.levels, Errors(0, 0), resolution, 0)
    return _answers(bands, request.problems, sampling, constants.FIRST_SUPERCELL, problem.goal(request.accuracy), None)


def solve(request: Request, length: float, permit: Permit) -> list[Answer]:
    """Begins with the grid whose supercell is so long."""
    problems, problem, bands = request.problems, request.problems[0], Bands(request)
    goal, heights = problem.goal(request.accuracy), np.where(bands.axes, cell_heights(problem.h.layout), np.inf)
    finest = max(problem.rounding(problem.dtype, 1, 1, problem.scale).energy, constants.GRID_ROUNDING * problem.norm)
    reachable = Errors(max(goal.energy, finest), goal.charge)
    history, pockets, reason = list[tuple[float, float]](), Pockets(bands, problem), ""
    while True:
        counts = counts_for(length, heights)
        length = float((counts * heights).min()) if bands.axes.any() else length
        permit(NextGrid(counts, length, not problem.filling.temperature, reason))
        sampling = sampled(bands, problem, counts, reachable, pockets)
        filled, errors = sampling.filled, sampling.errors
        problem.progress.step("k-grid", sampling.errors.energy, None, filled.energies.sum(), filled.states.sum())

        if errors.over(reachable) <= constants.GRID_ENOUGH:
            is_metal = counts.prod() > 1 and abs(filled.entropy_terms.sum()) > goal.energy * problem.atoms
            threshold = constants.KEPT_VALUES * min(goal.energy / problem.scale, goal.charge)
            threshold = np.inf if is_metal else constants.TO_ROUNDING if request.to_rounding else threshold
            answers = _answers(bands, problems, sampling, length, goal, threshold)
            errors = sum((answer.own_errors for answer in answers), Errors(0, 0))
            if errors.over(reachable) <= 1 or not bands.axes.any():
                return answers
        history.append((length, errors.over(reachable)))
        decay, reason = sampling.decay, _shortfall(errors, reachable)
        del sampling  # before the next one takes more memory
        length = max(_next_length(history, decay, int(bands.axes.sum())), length * 1.001)
