"""Diagonalising as a route: what each k-grid costs, and whether to go on to the next."""

import math
from functools import partial

import numpy as np

from multiply import InputError
from multiply.solvers.diagonalise import constants, grouping
from multiply.solvers.diagonalise.solve import Kept, NextGrid, on_named_grid, solve
from multiply.solvers.result import Answer
from multiply.solvers.route import Choice, Cost, Request, Route
from multiply.spectral.grid import counts_for
from shared.base.arrays import Array
from shared.base.errors import argument
from shared.base.memory import format_bytes


class Diagonalise(Route):
    NAME, WORK = "diagonalise", "diagonalising"
    MEMORY_POWER, SHARES_MEMORY, CAN_RESUME = 2, False, True

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._length = request.start.length if isinstance(request.start, Kept) else constants.FIRST_SUPERCELL
        self.findings.length = self.findings.length or self._length

    def _cost(self, counts: Array, keeps_all: bool = True, may_advise: bool = False) -> Cost:
        """Returns that of one pair of grids. It is collective."""
        size, ranks, spins = self.problem.orbitals, self.problem.h.layout.ranks, len(self.request.problems)
        cells, is_complex = math.prod(counts.tolist()), any(own.dtype.kind == "c" for own in self.request.problems)
        points, is_complex = cells if is_complex else math.ceil(cells / 2), is_complex or cells > 1
        work = grouping.Work(size, spins * points, is_complex, self.request.room)
        groups = grouping.chosen(self.problem.h.layout, work, may_advise)
        solves = 1.0 if np.isinf(self.request.heights).all() else 1 + constants.LEVELS_ALONE
        time = solves * groups.rounds * groups.each
        if cells > 1 and size > constants.CHEAP_ORBITALS and not self.problem.filling.temperature:
            rounds = spins * math.ceil(constants.EDGE_POINTS / (ranks // groups.members))
            time += rounds * groups.each * constants.LEVELS_ALONE
        if solves == 1:  # K's blocks then need no names
            return Cost(time, groups.memory, groups.room)

        plane = cells // counts[0] if cells > 1 else 0
        summing = (2 * plane * work.matrix_bytes + 5 * cells * keeps_all * 8 * size**2) / groups.members
        return Cost(time + constants.KEPT_VALUE_TIME * cells * size**2 / ranks, groups.memory + summing, groups.room)

    def estimate(self) -> Cost:
        return self._cost(counts_for(self.findings.length, self.request.heights))

    def _permit(self, choice: Choice, grid: NextGrid) -> None:
        cost, cells = self._cost(grid.counts, grid.keeps_all, may_advise=True), math.prod(grid.counts.tolist())
        self._length = self.findings.length = grid.length
        if grid.reason:
            choice.confirm(cost)
        where = f" on a k-grid of {'×'.join(map(str, grid.counts))}" if cells > 1 else ""
        if not cost.fits or cells > constants.MOST_GRID_POINTS:
            raise InputError(
                f"diagonalising{where} would take about {cost}, and {format_bytes(cost.room)} of memory is "
                f"available to a rank. A looser {argument('accuracy')} or a higher {argument('temperature')} needs "
                "fewer k-points, and the screened route can share its matrices out"
            )
        self.announce("k-grid", f"diagonalising{where}, as {grid.reason or choice.reason}", cost)
        self.findings.too_few_cells = cells

    def solve(self, choice: Choice) -> list[Answer]:
        if self.request.grid:
            return on_named_grid(self.request, self.request.grid, partial(self._permit, choice))
        return solve(self.request, self._length, partial(self._permit, choice))
