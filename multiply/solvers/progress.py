"""Telling the monitor of each step."""

import math
from collections import Counter
from collections.abc import Callable

from multiply import Matrix
from multiply.matrix import stored_of
from multiply.solvers.common import Monitor, Step, silent
from multiply.tiles.matrix import Tiles


class Progress:
    def __init__(self, monitor: Monitor, electrons_per_state: int) -> None:
        self._monitor, self._per_state, self._counts = monitor, electrons_per_state, Counter[str]()
        self.offset = 0.0  # that was taken off the levels
        self.watch: Callable[[], None] | None = None  # is told of each step on all ranks, and may raise

    def step(
        self,
        stage: str,
        error: float,
        matrix: Matrix | Tiles | None,
        energy: float | None = None,
        states: float | None = None,
    ) -> None:
        """`matrix` is what the step made. The energy is for one electron in each state."""
        if self.watch:
            self.watch()
        if self._monitor is not silent:
            if energy is not None and states is not None:
                energy += self.offset * states
            energy, electrons = (None if value is None else self._per_state * value for value in (energy, states))
            stored = matrix and (matrix.stored if isinstance(matrix, Tiles) else stored_of(matrix))
            fill = stored.pattern.fill if stored else None
            self._monitor(Step(stage, self._counts[stage], float(error), energy, electrons, fill))
            self._counts[stage] += 1

    def announce(self, stage: str, work: str, seconds: float) -> None:
        remark = f"{work}. That may take {seconds:.0f} s"
        self._monitor(Step(stage, self._counts[stage], math.inf, remark=remark))
