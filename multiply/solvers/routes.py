"""Choosing between diagonalising and screened products, by estimates of their time and memory.

Times are counted in the flops that dgemm would do meanwhile on one rank. Nothing is timed, so the ranks agree and
a choice can be repeated.
"""

import contextlib
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from multiply import InputError
from multiply.primitives import crossed_heights, flops_so_far, room, significant_fill
from multiply.solvers import constants
from multiply.solvers.common import ConvergenceError, NoGap
from multiply.solvers.diagonalise import solve as diagonalise
from multiply.solvers.problem import Problem
from multiply.solvers.result import Answer
from multiply.solvers.screened import solve as screened
from shared.base.arrays import Array
from shared.base.errors import Failure, argument
from shared.base.memory import format_bytes

METHODS = ("screened", "diagonalise")
_SECONDS = 1 / 5e10  # for a flop, only to put the estimates in words


class _TooDear(Failure):
    """A route has proved dearer than the other is thought to be."""


@dataclass(frozen=True)
class Request:
    problems: list[Problem]  # one, or two spins that share a Fermi level
    accuracy: float
    to_rounding: bool
    start: object  # what an earlier result kept


@dataclass(frozen=True)
class _Cost:
    time: float
    memory: float  # bytes on the busiest rank
    room: float  # that it may take

    @property
    def fits(self) -> bool:
        return self.memory <= self.room

    def __str__(self) -> str:
        return f"{self.time * _SECONDS:.2g} s and {format_bytes(self.memory)}"


class _Estimates:
    def __init__(self, request: Request) -> None:
        self._request, self._problem = request, request.problems[0]
        self._layout, self._orbitals = self._problem.h.layout, self._problem.orbitals
        self.heights = crossed_heights(self._problem.h, self._problem.s)
        self._room_alone, self._room_shared = room(self._layout)
        self._is_complex = any(problem.dtype.kind == "c" for problem in request.problems)

    def grid(self, counts: Array, keeps_all: bool = True) -> _Cost:
        """Of diagonalising on one pair of grids."""
        size, ranks, spins = self._orbitals, self._layout.ranks, len(self._request.problems)
        cells = math.prod(counts.tolist())
        points = cells if self._is_complex else math.ceil(cells / 2)
        is_complex = self._is_complex or cells > 1
        each = sum(factor * size**power for power, factor in enumerate(constants.EIGENSOLVER))
        each *= constants.COMPLEX_EIGENSOLVER if is_complex else 1
        solves = 1.0 if np.isinf(self.heights).all() else 1 + constants.LEVELS_ALONE
        time = spins * each * solves * math.ceil(points / ranks) + constants.KEPT_VALUE_TIME * cells * size**2 / ranks

        plane = cells // counts[0] if cells > 1 else 0
        matrices = (constants.DENSE_MATRICES + spins * math.ceil(points / ranks) + 2 * plane) * (
            2 if is_complex else 1
        ) + 5 * cells * keeps_all
        return _Cost(time, 8 * size**2 * matrices, self._room_alone if points == 1 else self._room_shared)

    def diagonalising(self) -> _Cost:
        """On the first grid, so it errs low."""
        return self.grid(diagonalise.counts_for(diagonalise.first_length(self._request.start), self.heights))

    def screening(self, cells: int = 0) -> _Cost:
        """For a wide gap and a well-conditioned S, so it errs low. K is known to reach beyond so many cells."""
        problem, spins = self._problem, len(self._request.problems)
        threshold = screened.threshold_for(problem, self._request.accuracy, self._request.to_rounding)
        fill = max(significant_fill(problem.h, constants.SIGNIFICANT * problem.scale), constants.LEAST_FILL)
        fill *= constants.FILL_GROWTH * (math.log(threshold) / math.log(constants.USUAL_THRESHOLD)) ** 3
        if np.isinf(self.heights).all():
            fill = min(fill, self._orbitals)
        fill = max(fill, constants.FILL_OF_SUPERCELL * cells * self._orbitals)
        width = (4 if threshold >= constants.TIGHTEST_IN_SINGLE else 8) * (2 if self._is_complex else 1)
        own = spins**2 * self._orbitals / self._layout.ranks
        time = constants.SCREENED_START + own * constants.SCREENED_ORBITAL * fill**constants.FILL_POWER * (width / 4)
        if screened.can_start_from(self._request.start):
            time *= constants.WARM_SHARE
        return _Cost(time, own * fill * width * constants.SCREENED_MATRICES, self._room_shared)

    def neither_fits(self, dense: _Cost, sparse: _Cost) -> InputError:
        atoms, ranks = self._problem.atoms, self._layout.ranks
        most_atoms = atoms * max(sparse.room / sparse.memory, math.sqrt(dense.room / dense.memory))
        least_ranks = math.ceil(ranks * sparse.memory / sparse.room)
        return InputError(
            f"neither route fits in memory: diagonalising needs {format_bytes(dense.memory)} on one rank, and screened "
            f"products at least {format_bytes(sparse.memory)} on each, where {format_bytes(sparse.room)} is available. "
            f"About {int(most_atoms):,} such atoms would fit, or these on {least_ranks} ranks with as much memory each "
            "(HALOMUL_MEMORY overrides what is available)"
        )


@contextlib.contextmanager
def _within(budget: float, problem: Problem) -> Iterator[None]:
    """Give up a screened solve as soon as its steps show that the rest will take longer than the budget."""
    layout = problem.h.layout
    flops = deque([flops_so_far(layout)], maxlen=4)
    first = flops[0]

    def watch(stage: str) -> None:
        flops.append(flops_so_far(layout))
        step, spent = (flops[-1] - flops[0]) / (len(flops) - 1), flops[-1] - first
        rest = constants.STEPS_AHEAD.get(stage, 0) * step
        if constants.FLOP_TIME * max(rest, spent / constants.MOST_SPENT) / layout.ranks > budget:
            raise _TooDear("it proved dearer than its estimate")

    problem.progress.watch = watch
    try:
        yield
    finally:
        problem.progress.watch = None


def _diagonalised(request: Request, estimates: _Estimates, may_give_way: bool = False) -> list[Answer]:
    too_few_cells = 0

    def permit(counts: Array, keeps_all: bool) -> None:
        nonlocal too_few_cells
        cost = estimates.grid(counts, keeps_all)
        if not cost.fits or counts.prod() > constants.MOST_GRID_POINTS:
            grid = f" on a k-grid of {'×'.join(map(str, counts))}" if counts.prod() > 1 else ""
            raise InputError(
                f"diagonalising{grid} would take about {cost}, and {format_bytes(cost.room)} of memory is available to "
                f"a rank. A looser {argument('accuracy')} or a higher {argument('temperature')} needs fewer k-points, "
                "and the screened route can share its matrices out"
            )
        if may_give_way and too_few_cells and cost.time > constants.DEARER * estimates.screening(too_few_cells).time:
            raise _TooDear("its k-grid grew too fine")
        too_few_cells = math.prod(counts.tolist())

    return diagonalise.solve(request.problems, request.accuracy, request.to_rounding, request.start, permit)


def _screened(request: Request) -> list[Answer]:
    return screened.solve(request.problems, request.accuracy, request.to_rounding, request.start)


def _cause(failure: Exception) -> str:
    return "it ran out of memory" if "memory" in str(failure) else str(failure).split(":")[0].split(". ")[0]


def solve(request: Request, method: str | None) -> tuple[list[Answer], str, str]:
    """With the route that gave the answers, and why it was taken."""
    if method == "screened":
        return _screened(request), method, "it was asked for"
    estimates = _Estimates(request)
    if method == "diagonalise":
        return _diagonalised(request, estimates), method, "it was asked for"
    dense, sparse = estimates.diagonalising(), estimates.screening()
    if not dense.fits and not sparse.fits:
        raise estimates.neither_fits(dense, sparse)
    if not dense.fits:
        return _screened(request), "screened", f"diagonalising would need {format_bytes(dense.memory)} on one rank"
    if not sparse.fits:
        return _diagonalised(request, estimates), "diagonalise", f"screening would need {format_bytes(sparse.memory)}"

    reason = f"the least estimates were {dense} for diagonalising, and {sparse} for screening"
    if dense.time <= constants.SCREENED_OPTIMISM * sparse.time:
        try:
            return _diagonalised(request, estimates, may_give_way=True), "diagonalise", reason
        except _TooDear:
            dense = replace(dense, time=constants.DEARER * sparse.time)
            reason = "diagonalising was given up, as its k-grid grew too fine"
    try:
        with _within(dense.time, request.problems[0]):
            return _screened(request), "screened", reason
    except (_TooDear, ConvergenceError, InputError) as failure:
        if isinstance(failure, NoGap) and np.isfinite(estimates.heights).any():
            raise
        reason = f"screening was given up, as {_cause(failure)}"
    return _diagonalised(request, estimates), "diagonalise", reason
