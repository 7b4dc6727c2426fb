"""Refining the k-grid, and what is read from the last one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from multiply.primitives import cell_heights, longest_row, total
from multiply.solvers import constants
from multiply.solvers.diagonalise.bands import Bands
from multiply.solvers.diagonalise.dense import ABSENT
from multiply.solvers.diagonalise.edges import KnownLevels, band_edges
from multiply.solvers.diagonalise.sampling import Sampling, common_gap, narrowest_gap, sampled
from multiply.solvers.problem import Errors, Problem
from multiply.solvers.result import Answer, density_of
from multiply.solvers.zone import Edges
from shared.base.arrays import Array

_TO_ROUNDING = 1e-15  # the least value of K that is kept

# Is told the counts of each grid before it is used, and whether K will be kept whole. It may raise.
Permit = Callable[[Array, bool], None]


@dataclass(frozen=True)
class Kept:
    """For a later solve to start from."""

    length: float  # of the last grid's supercell, in Å


def first_length(start: object) -> float:
    return start.length if isinstance(start, Kept) else constants.FIRST_SUPERCELL


def counts_for(length: float, heights: Array) -> Array:
    """`heights` are infinite along the axes on which nothing depends."""
    return np.maximum(np.ceil(length / heights - 1e-9), 1).astype(int)


def _next_length(history: list[tuple[float, float]], decay: float, dimensions: int) -> float:
    """Where the error, if it goes on falling as it has, will be well within the goal."""
    length, excess = history[-1]
    rate = constants.TRUSTED_DECAY * decay / length
    if len(history) > 1:
        rate = max(rate, math.log(history[-2][1] / excess) / (length - history[-2][0]))
    most = length * constants.GRID_GROWTH[dimensions - 1]
    return min(length + math.log(excess / constants.GRID_AIM) / rate, most) if rate > 0 else most


def _edges(bands: Bands, sampling: Sampling, problem: Problem) -> tuple[list[Edges], float]:
    """Of each spin, with ±ABSENT for those that are unknown; and the chemical potential."""
    filled = sampling.filled
    if problem.filling.temperature:
        return [Edges(-ABSENT, ABSENT)] * bands.spins, filled.chemical_potential
    known, full = KnownLevels(bands), np.rint(filled.states).astype(int)
    narrowest = narrowest_gap(bands, sampling.levels)
    edges = [
        band_edges(bands, known, sampling.points, sampling.levels, full, slice(spin, spin + 1), narrowest)
        for spin in range(bands.spins)
    ]
    present = [edge for edge in common_gap(edges, problem, narrowest) if abs(edge) < ABSENT]
    mu = problem.filling.chemical_potential
    return edges, sum(present) / len(present) if mu is None else mu


def _answers(
    bands: Bands, problems: list[Problem], sampling: Sampling, length: float, goal: Errors, threshold: float
) -> list[Answer]:
    filled, answers = sampling.filled, []
    edges, mu = _edges(bands, sampling, problems[0])
    dropped = int((sampling.levels == ABSENT).sum(axis=2).max())
    for spin, problem in enumerate(problems):
        weight, occupations = problem.electrons_per_state, filled.occupations[spin]
        k = bands.matrix(spin, sampling.states[spin], occupations, threshold)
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
            error=errors.energy,
            homo=homo,
            lumo=lumo,
            entropy_term=weight * float(filled.entropy_terms[spin]),
            dropped=dropped,
            _kept=Kept(length),
            _weighted=partial(bands.matrix, spin, sampling.states[spin], occupations * filled.levels[spin], threshold),
        )
        answers.append(Answer(density, goal, own, errors))
        problem.progress.step("diagonalise", errors.energy, k, density.energy / weight, density.electrons / weight)
    return answers


def solve(problems: list[Problem], accuracy: float, to_rounding: bool, start: object, permit: Permit) -> list[Answer]:
    """For one spin, or for two whose filling counts the states of both. `accuracy` is for all of them together."""
    problem, bands = problems[0], Bands(problems)
    goal, heights = problem.goal(accuracy), np.where(bands.axes, cell_heights(problem.h.layout), np.inf)
    finest = max(problem.rounding(problem.dtype, 1, 1, problem.scale).energy, constants.GRID_ROUNDING * problem.norm)
    reachable = Errors(max(goal.energy, finest), goal.charge)
    length, history = first_length(start), list[tuple[float, float]]()
    while True:
        counts = counts_for(length, heights)
        length = float((counts * heights).min()) if bands.axes.any() else length
        permit(counts, not problem.filling.temperature)
        sampling = sampled(bands, problem, counts, reachable)
        filled, excess = sampling.filled, sampling.errors.over(reachable)
        problem.progress.step("k-grid", sampling.errors.energy, None, filled.energies.sum(), filled.states.sum())

        if excess <= constants.GRID_ENOUGH:
            is_metal = counts.prod() > 1 and abs(filled.entropy_terms.sum()) > goal.energy * problem.atoms
            threshold = constants.KEPT_VALUES * min(goal.energy / problem.scale, goal.charge)
            threshold = np.inf if is_metal else _TO_ROUNDING if to_rounding else threshold
            answers = _answers(bands, problems, sampling, length, goal, threshold)
            excess = sum((answer.own_errors for answer in answers), Errors(0, 0)).over(reachable)
            if excess <= 1 or not bands.axes.any():
                return answers
        history.append((length, excess))
        decay = sampling.decay
        del sampling  # before the next one takes more memory
        length = max(_next_length(history, decay, int(bands.axes.sum())), length * 1.001)
