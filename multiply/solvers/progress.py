"""Telling the monitor of each step."""

from collections import Counter

from multiply import Matrix
from multiply.primitives import fill
from multiply.solvers.common import Monitor, Step, silent


class Progress:
    def __init__(self, monitor: Monitor, electrons_per_state: int) -> None:
        self._monitor, self._per_state, self._counts = monitor, electrons_per_state, Counter[str]()

    def step(
        self, stage: str, error: float, matrix: Matrix, energy: float | None = None, states: float | None = None
    ) -> None:
        """`matrix` is what the step made. The energy is for one electron in each state. Sends no messages."""
        if self._monitor is not silent:
            energy, electrons = (None if value is None else self._per_state * value for value in (energy, states))
            self._monitor(Step(stage, self._counts[stage], float(error), energy, electrons, fill(matrix)))
            self._counts[stage] += 1
