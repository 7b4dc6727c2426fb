"""Telling the monitor of each step."""

from collections import Counter
from collections.abc import Callable

from multiply import Matrix
from multiply.primitives import fill
from multiply.solvers.common import Monitor, Step, silent


class Progress:
    def __init__(self, monitor: Monitor, electrons_per_state: int) -> None:
        self._monitor, self._per_state, self._counts = monitor, electrons_per_state, Counter[str]()
        self.watch: Callable[[str], None] | None = None  # is told of each step on all ranks, and may raise

    def step(
        self, stage: str, error: float, matrix: Matrix | None, energy: float | None = None, states: float | None = None
    ) -> None:
        """`matrix` is what the step made. The energy is for one electron in each state."""
        if self.watch:
            self.watch(stage)
        if self._monitor is not silent:
            energy, electrons = (None if value is None else self._per_state * value for value in (energy, states))
            self._monitor(
                Step(stage, self._counts[stage], float(error), energy, electrons, fill(matrix) if matrix else None)
            )
            self._counts[stage] += 1
