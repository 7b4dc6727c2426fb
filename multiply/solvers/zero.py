"""Moving the zero of energy into the spectrum. H + c·S has the same K, but its size would set the thresholds."""

import math
from dataclasses import replace

import numpy as np

from multiply.solvers import constants
from multiply.solvers.problem import Problem
from multiply.solvers.result import Density


def offset_of(problems: list[Problem]) -> float:
    """What to take off every level, if the zero lies far away.

    At a fixed chemical potential an error in the count is multiplied by the offset, and in single precision H has
    already lost its digits to it. Nothing is taken off then, so that the estimates allow for that.
    """
    first = problems[0]
    spread = math.sqrt(max(first.norm**2 - (first.mean_level * first.overlap_norm) ** 2, 0))
    if first.filling.states is None or np.finfo(first.dtype).bits == 32:
        return 0.0
    if not 1e-7 * first.norm < spread < first.norm / constants.FAR_ZERO:  # under that, it is lost in rounding
        return 0.0
    step = 2.0 ** math.floor(math.log2(spread / first.overlap_norm))  # so that it stays the same as H changes a little
    return round(first.mean_level / step) * step


def lowered(problem: Problem, offset: float) -> Problem:
    problem.progress.offset = offset
    return problem.with_matrices(problem.h - offset * problem.s, problem.s) if offset else problem


def raised(density: Density, offset: float) -> Density:
    if not offset:
        return density
    return replace(
        density,
        energy=density.energy + offset * density.electrons,
        chemical_potential=density.chemical_potential + offset,
        homo=None if density.homo is None else density.homo + offset,
        lumo=None if density.lumo is None else density.lumo + offset,
        _weighted=lambda: density.energy_weighted() + offset * density.matrix,
    )
