"""Two spins that share a Fermi level, as one system in which each atom has the orbitals of both."""

import numpy as np

from multiply import Matrix
from multiply.primitives import sizes_of_rows
from multiply.solvers.common import sandwiched
from multiply.solvers.problem import Problem


class JoinedSpins:
    def __init__(self, up: Problem, down: Problem) -> None:
        layout, sizes = up.h.layout, sizes_of_rows(up.h)
        own = layout.primary
        self._injections = [
            Matrix.from_blocks(
                layout,
                own,
                own,
                None,
                [np.eye(2 * size, size, -spin * size, dtype=np.float32) for size in sizes[own]],
                row_size=2 * sizes,
                column_size=sizes,
            )
            for spin in range(2)
        ]
        self.problem = up.with_matrices(self._joined(up.h, down.h), self._joined(up.s, down.s))

    def _joined(self, up: Matrix, down: Matrix) -> Matrix:
        return sandwiched(self._injections[0], up) + sandwiched(self._injections[1], down)

    def part(self, spin: int, matrix: Matrix) -> Matrix:
        return sandwiched(self._injections[spin].H, matrix)
